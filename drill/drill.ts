import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, fstatSync, openSync, readFileSync, readSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pino } from "pino";
import { createPostroom, type Postroom } from "postroom";
import { startBroker, type Transport } from "./brokers.js";
import { inflict, PRODUCER, schedule, WORKERS } from "./faults.js";
import { CLI, Fleet, workerCommand } from "./fleet.js";
import { producer } from "./producer.js";

export interface Plan {
  readonly transport: Transport;
  readonly seed: number;
  readonly messages: number;
  /** How many times each kind of failure is injected. */
  readonly passes: number;
  readonly lease: number;
}

/** The producer's rate, in messages per second. */
const RATE = 1000;
/** A queue that does not shrink for this long is stuck, and the checker then names what is missing. */
const STUCK_AFTER = 90_000;

/** Writes the checker's input files to `dir`. Resolves with any problems that those files cannot show. */
export async function runDrill(plan: Plan, dir: string, report: (line: string) => void): Promise<string[]> {
  writeFileSync(join(dir, "postroom.config.mjs"), `export default { lease: ${plan.lease} };\n`);
  writeFileSync(join(dir, "journal.jsonl"), "");
  const broker = await startBroker(plan.transport, dir, PRODUCER + 1);
  const url = broker.urls[PRODUCER];
  const room = createPostroom({ url, logger: pino({ level: "silent" }) });
  const handlers = new URL("handlers", import.meta.url);
  const fleet = new Fleet(
    dir,
    WORKERS.map((slot) => workerCommand(broker.urls[slot], handlers)),
  );
  try {
    const send = producer(room, dir, plan.seed);
    const faults = schedule(plan.seed, plan.passes, plan.lease);
    const upTo = (round: number) => Math.round((plan.messages * round) / faults.length);
    await untilStarted(dir);
    for (const [round, fault] of faults.entries()) {
      const share = upTo(round + 1) - upTo(round);
      const sendingMs = Math.max((share / RATE) * 1000, 1000);
      const strike = async () => {
        await sleep(sendingMs / 4);
        await untilBusy(dir, () => fleet.pid(fault.worker), plan.lease * 2);
        report(`${round + 1}/${faults.length}: ${await inflict(fault, fleet, broker)}`);
      };
      await Promise.all([send(share, sendingMs), strike()]);
    }
    const left = await untilEmpty(room);
    await fleet.stop();

    const letters = openSync(join(dir, "letters.jsonl"), "w");
    // The proxies live in this process, so it must not block meanwhile.
    await once(
      spawn(process.execPath, [CLI, "dlq", "export", "--url", url], { stdio: [0, letters, 2] }),
      "exit",
    );
    closeSync(letters);
    return [...fleet.complaints, ...(left === 0 ? [] : [`The queue is stuck with ${left} messages.`])];
  } finally {
    await fleet.stop();
    await room.close();
    await broker.close();
  }
}

async function untilStarted(dir: string): Promise<void> {
  const started = () =>
    readFileSync(join(dir, "workers.log"), "utf8").split("The worker has started").length - 1;
  for (const end = Date.now() + STUCK_AFTER; started() < WORKERS.length; await sleep(50)) {
    if (Date.now() > end) throw new Error(`The workers did not start. See ${join(dir, "workers.log")}.`);
  }
}

/** A failure tests little if the worker is idle, so wait up to `ms` for this worker to start a step. */
async function untilBusy(dir: string, pid: () => number | undefined, ms: number): Promise<void> {
  const journal = openSync(join(dir, "journal.jsonl"), "r");
  const buffer = Buffer.alloc(65_536);
  let position = fstatSync(journal).size;
  for (const end = Date.now() + ms; Date.now() < end; await sleep(2)) {
    const length = readSync(journal, buffer, { position });
    position += length;
    if (new RegExp(`"start".*,${pid()}]`).test(buffer.toString("utf8", 0, length))) break;
  }
  closeSync(journal);
}

/** Waits until the queue is empty or stuck, and resolves with the number of messages left. */
export async function untilEmpty(room: Postroom): Promise<number> {
  let least = Infinity;
  for (let end = Date.now() + STUCK_AFTER; least > 0 && Date.now() < end; await sleep(200)) {
    const status = await room.status().catch(() => undefined);
    const waiting = status ? status.waiting + (status.outbox ?? 0) : Infinity;
    if (waiting < least) [least, end] = [waiting, Date.now() + STUCK_AFTER];
  }
  return least;
}
