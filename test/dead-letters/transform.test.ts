import { deserialize, serialize } from "node:v8";
import { handler, message, PermanentError } from "postroom";
import { expect, test } from "vitest";
import { z } from "zod";
import { newQueue } from "./rig.js";

const Order = message("Order", z.looseObject({ n: z.number() }), { redact: ["card"] });
const refusing = (type) =>
  handler(type, {
    name: "refuse",
    handle() {
      throw new PermanentError("No.");
    },
  });

async function withLetters(bodies: string[], options = {}) {
  const queue = newQueue()([refusing(Order)], { concurrency: 1, ...options });
  await queue.feed(bodies.map((body) => ({ body: `{"type":"Order","data":${body}}` })));
  return queue;
}

test("numbers stay as written, also where the transform moves them", async () => {
  const body = '{"n":1.0,"id":9007199254740993,"price":19.90,"rate":0.12345678901234567890,"tax":2.50}';
  const { dead, room, letters } = await withLetters([body]);
  const transform = ({ rate, ...rest }) => ({ ...rest, tax: 3, count: 1, fx: { rate } });
  expect(await dead.replay({ all: true }, { transform })).toEqual({ replayed: 1, skipped: 0 });
  await room.drain();
  expect(await letters()).toMatchObject([
    {
      body: '{"n":1.0,"id":9007199254740993,"price":19.90,"tax":3,"count":1,"fx":{"rate":0.12345678901234567890}}',
      originalBody: `{"type":"Order","data":${body}}`,
    },
  ]);
});

test("each way to fail skips that dead letter alone, and is reported masked", async () => {
  const ways = [
    (order) => {
      const { card } = order;
      delete order.card;
      throw new TypeError(`${card} has expired`);
    },
    () => Promise.reject("a string"),
    () => new Promise(() => {}),
    () => ({ n: 1, tags: new Map() }),
    () => null,
    (order, letter) => void (letter.id = "changed"),
    (order) => order,
  ];
  const bodies = ways.map((_, n) => `{"n":${n},"card":"4111111111111111"}`);
  const { dead, letters } = await withLetters(bodies, { timeout: 500 });
  const before = await letters();
  let errors = [];
  const result = await dead.replay(
    { all: true },
    {
      transform: (order, letter) => ways[order.n](order, letter),
      onForecast: ([{ failures }]) => (errors = failures.map(({ error }) => error)),
    },
  );
  expect(result).toEqual({ replayed: 1, skipped: 6 });
  expect(await letters()).toEqual(before.slice(0, 6));
  expect(errors).toEqual([
    "The transform threw TypeError: [redacted] has expired",
    expect.stringContaining("a string"),
    expect.stringContaining("timed out after 500 ms"),
    expect.stringContaining("not JSON: tags"),
    expect.stringContaining("Invalid Order"),
    "The transform returned undefined.",
  ]);
});

test("a codec's values reach the transform and its result as they are", async () => {
  const schema = z.object({ at: z.date(), bytes: z.instanceof(Uint8Array), seen: z.date().optional() });
  const Binary = message("Binary", schema, { codec: { encode: serialize, decode: deserialize } });
  const open = newQueue();
  const first = open([refusing(Binary)]);
  await first.room.send(Binary, { at: new Date(5), bytes: Uint8Array.of(0, 255) });
  await first.room.drain();
  const handled = [];
  const { dead, room } = open([
    handler(Binary, { name: "keep", handle: (payload) => void handled.push(payload) }),
  ]);
  await dead.replay({ all: true }, { transform: (payload) => ({ ...payload, seen: payload.at }) });
  await room.drain();
  expect(handled).toEqual([{ at: new Date(5), bytes: Uint8Array.of(0, 255), seen: new Date(5) }]);
});

test("a transform that is no function, or comes with another edit, is refused", async () => {
  const { dead } = await withLetters([]);
  await expect(dead.replay({ all: true }, { transform: "fix.ts" })).rejects.toThrow("must be a function");
  await expect(dead.replay({ all: true }, { transform: (p) => p, patch: {} })).rejects.toThrow("not both");
});

test("errors of a transform that differ only in an id are reported as one kind", async () => {
  const { dead } = await withLetters(['{"n":1001}', '{"n":1002}', '{"n":1003}']);
  const transform = ({ n }) => Promise.reject(new Error(`Order ${n} was not found`));
  let causes;
  await dead.replay({ all: true }, { transform, dryRun: true, onForecast: (all) => (causes = all) });
  expect(causes[0].failures).toMatchObject([{ count: 3, error: expect.stringContaining("Order 1001") }]);
});
