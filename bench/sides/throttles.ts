import { handler, message, throttle } from "postroom";
import { inRoom } from "./postroom.js";
import { DeliveryChecker } from "./delivery-checker.js";
import { Stopwatch } from "./stopwatch.js";
import { type Result, schema, typeName, type Update, type Work } from "./workload.js";

interface Order extends Work {
  /** Calls a second. */
  readonly max: number;
}

/** A message is decoded once for each delivery, so this counts how often messages were handed back. */
let deliveries = 0;
const Counted = message(
  typeName(0),
  schema.refine(() => ++deliveries),
);

/** The rate at which a backlog gets through. The first window is left out, since its calls all start at once. */
export function backlog(order: Order): Promise<Result & { handBacks: number }> {
  const roll = new DeliveryChecker(order);
  const starts: number[] = [];
  const step = handler(Counted, {
    name: "call",
    throttle: throttle(order.queue, { max: order.max, per: 1000 }),
    handle(update) {
      starts.push(performance.now());
      roll.tick(update);
    },
  });
  return inRoom(order, { handlers: [step] }, async (room) => {
    const worker = await room.work();
    await Promise.race([roll.complete, worker.done]);
    const seconds = ((starts.at(-1) ?? NaN) - (starts[order.max - 1] ?? NaN)) / 1000;
    const rate = (starts.length - order.max) / seconds;
    return { ...roll.finish(), rate, handBacks: deliveries / order.take - 1 };
  });
}

/** How fast the worker gets to the last message, past those of one tenant that is over its limit. */
export function pastOneTenant(order: Work): Promise<Result> {
  let stopwatch: Stopwatch | undefined;
  let reached = (): void => {};
  const last = new Promise<void>((resolve) => (reached = resolve));
  const isLast = ({ n }: Update): boolean => n === order.sent - 1;
  const step = handler(Counted, {
    name: "call",
    throttle: throttle(order.queue, { max: 1, per: 1000 }),
    throttleKey: (update) => (isLast(update) ? "small" : "large"),
    handle(update) {
      stopwatch ??= new Stopwatch();
      if (isLast(update)) reached();
    },
  });
  return inRoom(order, { handlers: [step] }, async (room) => {
    const worker = await room.work();
    await Promise.race([last, worker.done]);
    if (!stopwatch) throw new Error("No message was handled.");
    return stopwatch.stop(order.sent);
  });
}

/** Every message has a throttle key of its own. */
export function manyKeys(order: Work): Promise<Result> {
  const roll = new DeliveryChecker(order);
  const step = handler(Counted, {
    name: "call",
    throttle: throttle(order.queue, { max: 10, per: 1000 }),
    throttleKey: ({ n }) => n,
    handle: roll.tick,
  });
  return inRoom(order, { handlers: [step], concurrency: order.concurrency }, async (room) => {
    const worker = await room.work();
    await Promise.race([roll.complete, worker.done]);
    return roll.finish();
  });
}
