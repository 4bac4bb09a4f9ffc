import { fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { handler } from "postroom";
import { inRoom, KeyedUpdate } from "./postroom.js";
import { DeliveryChecker } from "./delivery-checker.js";
import { expectCount, mix, payloadOf, type Place } from "./workload.js";

interface Trickle extends Place {
  readonly count: number;
  /** The mean of the milliseconds between two sends. */
  readonly gap: number;
  readonly patience: number;
}

/** These are not timed: they pay for connecting. */
const FIRST_FEW = 10;

/** One clock for every process of the machine. */
const now = (): number => Number(process.hrtime.bigint()) / 1e6;

/** Milliseconds from the launch of this process until it handles the one message that waits. */
export function startUp(place: Place): Promise<number> {
  let handledAt = NaN;
  const handlers = [
    handler(KeyedUpdate, { name: "record", handle: () => void (handledAt = performance.now()) }),
  ];
  return inRoom(place, { handlers }, async (room) => {
    expectCount("Messages handled", (await room.drain()).handled, 1);
    return handledAt;
  });
}

/** Sends on a schedule that no slow send can hold up. */
export function trickle(order: Trickle): Promise<void> {
  return inRoom(order, {}, async (room) => {
    const send = (n: number): Promise<string> => room.send(KeyedUpdate, { ...payloadOf(n), Amount: now() });
    const sends = [];
    for (let n = 0; n < order.count + FIRST_FEW; n++) {
      if (n < FIRST_FEW) await send(n);
      else sends.push(send(n));
      await sleep(mix(n, 7) % (2 * order.gap + 1));
    }
    await Promise.all(sends);
  });
}

/** A worker takes a trickle from another process, and then has nothing to do for `idle` ms. */
export function listen(
  order: Trickle & { readonly idle: number },
): Promise<{ latencies: number[]; idleCpuPercent: number[]; idleMB: number }> {
  const sent = order.count + FIRST_FEW;
  const roll = new DeliveryChecker({ sent, take: sent, patience: order.patience });
  const latencies: number[] = [];
  const record = handler(KeyedUpdate, {
    name: "record",
    handle(m) {
      if (m.n >= FIRST_FEW) latencies.push(now() - m.Amount);
      roll.tick(m);
    },
  });
  return inRoom(order, { handlers: [record] }, async (room) => {
    await room.work();
    const sender = fork(process.argv[1] ?? "", ["lightLoad", "trickle", JSON.stringify(order)]);
    await Promise.all([roll.complete, once(sender, "exit")]);
    roll.finish();
    const idleCpuPercent = [];
    for (let window = 0; window < 5; window++) {
      const [cpu, start] = [process.cpuUsage(), now()];
      await sleep(order.idle / 5);
      const { user, system } = process.cpuUsage(cpu);
      idleCpuPercent.push((user + system) / 10 / (now() - start));
    }
    return { latencies, idleCpuPercent, idleMB: process.memoryUsage.rss() / 1e6 };
  });
}
