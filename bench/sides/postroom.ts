import { randomUUID } from "node:crypto";
import {
  createPostroom,
  handler,
  message,
  type Payload,
  type Postroom,
  type PostroomOptions,
} from "postroom";
import { DeliveryChecker } from "./delivery-checker.js";
import { Stopwatch } from "./stopwatch.js";
import {
  expectCount,
  type Fill,
  handlerOf,
  payloads,
  type Place,
  type Result,
  schema,
  typeName,
  type Work,
} from "./workload.js";

export const Update = message(typeName(0), schema);
export const KeyedUpdate = message(typeName(0), schema, { key: (m) => m.Account });

/** Default durability, and the default logger on standard error. */
export async function inRoom<T>(
  { url, queue }: Place,
  options: PostroomOptions,
  use: (room: Postroom) => Promise<T>,
): Promise<T> {
  const room = createPostroom({ url, queue, ...options });
  try {
    return await use(room);
  } finally {
    await room.close();
  }
}

export async function fill(order: Fill): Promise<void> {
  function* records(): Generator<{ type: string; id: string; key: string | null; body: string }> {
    for (const update of payloads(order)) {
      const key = order.keys ? update.Account : null;
      // With an id of the length that `send` gives.
      yield {
        type: typeName(update.n, order.types),
        id: update.GroupId ?? "",
        key,
        body: JSON.stringify(update),
      };
    }
  }
  await inRoom(order, {}, (room) => room.sendRaw(records()));
}

export function work(order: Work): Promise<Result> {
  const roll = new DeliveryChecker(order);
  const handle = handlerOf(roll.tick, order.delay);
  const handlers = Array.from({ length: order.types ?? 1 }, (_, n) =>
    handler(message(typeName(n, order.types), schema), { name: `record-${n}`, handle }),
  );
  return timeWorker(order, handlers, roll);
}

/** The clock runs until `stop` has stored the last settlement, and so includes the shutdown. */
export function timeWorker(
  order: Work,
  handlers: PostroomOptions["handlers"],
  roll: DeliveryChecker,
  options: PostroomOptions = {},
): Promise<Result> {
  return inRoom(order, { ...options, handlers, concurrency: order.concurrency }, async (room) => {
    const before = await room.status();
    roll.startedAt = performance.now();
    const worker = await room.work();
    await Promise.race([roll.complete, worker.done]);
    await worker.stop();
    const result = roll.finish();
    expectCount("Confirmed settlements", (await worker.done).handled, result.handled);
    expectCount("Messages left", (await room.status()).waiting, before.waiting - result.handled);
    return result;
  });
}

export function sendSideBySide(order: Fill): Promise<Result> {
  return timeSending(order, (room, updates) => Promise.all(updates.map((m) => room.send(KeyedUpdate, m))));
}

/** The ids are random, as a provider's are, so they fall all over an index. */
export function sendWithIds(
  order: Fill & { readonly atOnce: number; readonly unique: number | undefined },
): Promise<Result> {
  const { atOnce, unique } = order;
  return timeSending(order, async (room, updates) => {
    for (let at = 0; at < updates.length; at += atOnce) {
      const group = updates.slice(at, at + atOnce);
      await Promise.all(group.map((m) => room.send(Update, m, { id: randomUUID(), unique })));
    }
  });
}

export function sendMany(order: Fill): Promise<Result> {
  return timeSending(order, (room, updates) => room.sendMany(KeyedUpdate, updates));
}

function timeSending(
  order: Fill,
  send: (room: Postroom, updates: Payload<typeof Update>[]) => Promise<unknown>,
): Promise<Result> {
  return inRoom(order, {}, async (room) => {
    const updates = [...payloads(order)];
    await send(room, updates.slice(0, 100));
    const before = await room.status();
    const stopwatch = new Stopwatch();
    await send(room, updates);
    const result = stopwatch.stop(order.count);
    expectCount("Messages stored", (await room.status()).waiting - before.waiting, order.count);
    return result;
  });
}
