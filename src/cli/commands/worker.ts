import { type Command, InvalidArgumentError } from "commander";
import { errorMessage } from "../../base/describe-error.js";
import { hidePasswords } from "../../base/secrets.js";
import type { Room } from "../../room/room.js";
import type { Totals } from "../../worker/job.js";
import type { RunningWorker } from "../../worker/worker.js";
import { type CommonFlags, durationFlag, portFlag, wholeNumberFlag, withExamples } from "../flags.js";
import { withRoom } from "../open-room.js";
import { paint, print, printJson } from "../output/print.js";
import { count, number } from "../output/words.js";

interface Flags extends CommonFlags {
  readonly concurrency?: number;
  readonly drain?: boolean;
  readonly grace?: number;
  readonly port?: number;
  readonly host?: string;
}

export function addWorkerCommand(program: Command): void {
  const command = program
    .command("worker")
    .summary("handle messages until SIGTERM")
    .description("Handle messages until SIGTERM. --queue may repeat. SIGHUP reloads the rules.")
    .option("--concurrency <n>", "messages to run at once (default: 32)", wholeNumberFlag(1, 100_000))
    .option("--drain", "stop once nothing is due or awaits a retry, and print the totals")
    .option("--grace <duration>", "time for running messages to finish on SIGTERM (default: 30s)", graceFlag)
    .option("--port <n>", "serve /healthz, /readyz and /metrics", portFlag)
    .option("--host <address>", "the address for --port (default: every interface)")
    .action(async () => {
      const flags = command.optsWithGlobals<Flags>();
      const signals = new Signals();
      const needs = { manyQueues: true, options: { concurrency: flags.concurrency } };
      const totals = await withRoom(command, (room) => work(room, flags, signals), needs);
      if (flags.drain) await (flags.json ? printJson(totals) : print(describeTotals(totals)));
    });
  withExamples(command, "worker --drain", "worker --queue orders --queue billing --port 9464");
}

/**
 * Kubernetes and Compose give grace periods in seconds, so a bare 30 is refused instead of being read as 30
 * ms.
 */
function graceFlag(text: string): number {
  if (/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError(`Give it a unit: ${text}s or ${text}ms.`);
  return durationFlag(text);
}

async function work(room: Room, flags: Flags, signals: Signals): Promise<Totals> {
  const { queue: queues, grace, port, host } = flags;
  const worker = await room.newWorker({ queues, grace, port, host });
  signals.target = { worker, room };
  process.once("exit", () => worker.logRunning());
  await worker.start(flags.drain ? "drain" : "work");
  if (flags.drain) worker.stopWhenDrained();
  return worker.done;
}

/** Under npm or npx one Ctrl-C can arrive twice: once from the terminal, and once forwarded by npm. */
const ECHO_MS = 100;

/**
 * Signal handling starts before the handlers load, because as PID 1 in a container Node ignores a signal that
 * has no listener.
 */
class Signals {
  target: { readonly worker: RunningWorker; readonly room: Room } | undefined;
  #stoppedAt: number | undefined;

  constructor() {
    process.on("SIGTERM", this.#stop).on("SIGINT", this.#stop).on("SIGHUP", this.#reload);
  }

  readonly #stop = (signal: string): void => {
    if (!this.target) process.exit(0);
    if (this.#stoppedAt !== undefined) {
      if (signal === "SIGINT" && performance.now() - this.#stoppedAt < ECHO_MS) return;
      this.target.room.log.warn({ signal }, "Received a second signal; exiting immediately");
      process.exit(1);
    }
    this.#stoppedAt = performance.now();
    void this.target.worker.stop();
  };

  readonly #reload = (): void => {
    this.target?.worker.reload().catch((error: unknown) => {
      const reason = hidePasswords(errorMessage(error));
      this.target?.room.log.error(
        { error: reason },
        "The new rules are invalid; the previous rules stay in effect",
      );
    });
  };
}

function describeTotals({ handled, ignored, retried, dead }: Totals): string {
  return [
    paint("green", `${number(handled)} handled`),
    `${number(ignored)} ignored`,
    `${number(retried)} retried`,
    dead > 0 ? paint("red", count(dead, "dead letter")) : "0 dead letters",
  ].join(", ");
}
