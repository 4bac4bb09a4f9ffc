import { once } from "node:events";
import { createServer } from "node:http";
import { deserialize, serialize } from "node:v8";
import avro from "avsc";
import { pino } from "pino";
import { action, handler, inbound, message, RetryLaterError, rules, where } from "postroom";
import { createHarness } from "postroom/testing";
import { describe, expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { newQueue } from "../dead-letters/rig.js";

/** A handler for each type, and what they were given. */
function recording(...types) {
  const seen = [];
  const handle = (payload, { type, id }) => void seen.push({ type, id, payload });
  return { seen, handlers: types.map((type) => handler(type, { name: type.name, handle })) };
}

function harnessOf(definitions, options = {}) {
  const harness = createHarness({ handlers: definitions, ...options });
  onTestFinished(() => harness.close());
  return harness;
}

const Paid = message("invoice.paid", z.object({ account: z.string(), data: z.object({ total: z.int() }) }));
const stripe = inbound("default", { type: (r) => r.value.type, id: (r) => r.value.id });
const event = (more = {}) =>
  JSON.stringify({ id: "evt_1", type: "invoice.paid", account: "acct_1", data: { total: 5 }, ...more });

describe("inbound", () => {
  test("reads a webhook whole, with its own id, whatever its headers say", async () => {
    const { seen, handlers } = recording(Paid);
    await harnessOf([stripe, handlers]).deliverRaw({ body: event(), headers: { ce_type: "x", ce_id: "y" } });
    expect(seen).toEqual([
      { type: "invoice.paid", id: "evt_1", payload: { account: "acct_1", data: { total: 5 } } },
    ]);
  });

  test("makes a field named type only a field, on its own queues alone", async () => {
    const [Account, Loan] = ["account", "loan"].map((name) => message(name, z.object({ type: z.string() })));
    const { seen, handlers } = recording(Account, Loan);
    const definitions = [inbound(["a", "b"], { type: Account }), handlers];
    for (const queue of ["a", "b", "c"])
      await harnessOf(definitions, { queue }).deliverRaw('{"type":"loan"}');
    const harness = harnessOf(definitions, { queue: "a" });
    await harness.deliver(Loan, { type: "x" });
    await harness.deliverRaw({ body: '{"type":"x"}', headers: { "postroom-type": "loan" } });
    expect(seen.map(({ type }) => type)).toEqual(["account", "account", "loan", "loan", "loan"]);
  });

  test("reads Debezium's changes, with exact numbers, and its tombstones", async () => {
    const Saved = message("saved", z.object({ id: z.coerce.bigint(), price: z.string() }), {
      exact: ["price"],
    });
    const Gone = message("gone", z.null());
    const { seen, handlers } = recording(Saved, Gone);
    const changes = inbound("default", {
      type: (r) => (r.value ? Saved : Gone),
      payload: (v) => v.payload.after,
    });
    const harness = harnessOf([changes, handlers]);
    const row = '{"id":9007199254740993,"price":19.90}';
    for (const after of [row, JSON.stringify(row)]) {
      await harness.deliverRaw(
        `{"schema":{"type":"struct"},"payload":{"op":"c","before":null,"after":${after}}}`,
      );
    }
    await harness.deliverRaw({ body: null });
    const saved = { id: 9007199254740993n, price: "19.90" };
    expect(seen.map(({ payload }) => payload)).toEqual([saved, saved, null]);
  });

  test("uses the codec of a type that a header names, and parses no JSON", async () => {
    const Packed = message("packed", z.object({ n: z.number() }), {
      codec: { encode: serialize, decode: deserialize },
    });
    const { seen, handlers } = recording(Packed);
    const packed = inbound("default", {
      type: (r) => r.headers.kind,
      id: (r) => `${r.queue}/${r.key}/${r.value.n}`,
    });
    await harnessOf([packed, handlers]).deliverRaw({
      body: serialize({ n: 1 }),
      key: "k",
      headers: { kind: "packed" },
    });
    expect(seen).toEqual([{ type: "packed", id: "default/k/1", payload: { n: 1 } }]);
  });

  const fail = () => {
    throw new Error("Broken.");
  };

  test.each([
    [{ type: () => undefined }, "{}", "unknown-type", "returned no type"],
    [{ type: () => "invoice.payd" }, "{}", "unknown-type", 'mean "invoice.paid"'],
    [{ type: (r) => r.value.type }, "{", "malformed", /^The body is not JSON/],
    [{ type: fail }, "{}", "malformed", "type function threw: Broken."],
    [{ type: async () => fail() }, "{}", "malformed", "returned a promise"],
    [{ type: Paid, decode: async () => fail() }, "{}", "malformed", "decode function threw: Broken."],
    [{ type: Paid, payload: (v) => v.missing }, "{}", "invalid", "returned undefined"],
    [{ type: Paid, id: () => ({}) }, event(), "malformed", "must return text"],
    [{ type: Paid, decode: fail }, " ".repeat(201), "too-large", "limits.bodyBytes"],
  ])("says what went wrong (%#)", async (options, body, reason, text) => {
    const harness = harnessOf([inbound("default", options), recording(Paid).handlers], {
      limits: { bodyBytes: 200 },
    });
    const { errors, ...delivery } = await harness.deliverRaw(body);
    expect(delivery).toMatchObject({ outcome: "dead", reason });
    expect(errors[0].message).toMatch(text);
  });

  test.each([
    [[inbound("q", undefined)], "type is missing"],
    [[inbound("q", { type: "invoice.paid" })], "must be a type made by message()"],
    [[inbound("q", { type: Paid, paylod: fail })], 'mean "payload"'],
    [[inbound([], { type: Paid })], "a queue's name"],
    [[inbound("q", { type: Paid }), inbound(["r", "q"], { type: Paid })], '"q" has two inbound definitions'],
  ])("is checked at start-up (%#)", async (definitions, text) => {
    await expect(harnessOf([definitions, recording(Paid).handlers]).deliverRaw("{}")).rejects.toThrow(text);
  });
});

describe("Avro behind a Confluent prefix", () => {
  const schema = {
    type: "record",
    name: "Order",
    fields: [
      { name: "total", type: "int" },
      { name: "card", type: "string" },
    ],
  };
  const Order = message("order", z.object({ total: z.int().positive(), card: z.string() }), {
    redact: ["card"],
  });
  const record = (total) => ({
    body: Buffer.concat([
      Buffer.of(0, 0, 0, 0, 42),
      avro.Type.forSchema(schema).toBuffer({ total, card: "4111-2222" }),
    ]),
    headers: { "event-type": "order" },
  });

  /** A stand-in for a schema registry, and a definition whose client asks it for every record. */
  async function registry() {
    const state = { isDown: false };
    const server = createServer((request, response) => {
      if (state.isDown) request.socket.destroy();
      else
        response.end(JSON.stringify({ schema: request.url === "/schemas/ids/42" && JSON.stringify(schema) }));
    }).listen(0, "127.0.0.1");
    onTestFinished(() => void server.close().closeAllConnections());
    await once(server, "listening");
    const orders = inbound("default", {
      type: (r) => r.headers["event-type"],
      async decode(body, { schemaId }) {
        const reply = await fetch(`http://127.0.0.1:${server.address().port}/schemas/ids/${schemaId}`).catch(
          () => {
            throw new RetryLaterError(5000);
          },
        );
        return avro.Type.forSchema(JSON.parse((await reply.json()).schema)).fromBuffer(body.subarray(5));
      },
    });
    return { state, orders };
  }

  test("is retried while the registry is down, and then handled", async () => {
    const { state, orders } = await registry();
    const { seen, handlers } = recording(Order);
    state.isDown = true;
    const first = await harnessOf([orders, handlers]).deliverRaw(record(5));
    expect(first).toMatchObject({ outcome: "retry", delay: 5000 });
    state.isDown = false;
    expect((await first.retry()).outcome).toBe("done");
    expect(seen[0].payload).toEqual({ total: 5, card: "4111-2222" });
  });

  test("can be searched and patched as a dead letter, but not while the registry is down", async () => {
    const { state, orders } = await registry();
    const { seen, handlers } = recording(Order);
    const { room, dead, letters, feed } = newQueue()([orders, handlers]);
    await feed([record(-1), record(-2)]);
    expect(JSON.stringify(await letters())).not.toContain("4111");
    expect(await letters({ where: { total: -2 } })).toHaveLength(1);

    state.isDown = true;
    await expect(dead.discard({ where: { total: { $ne: -2 } } })).rejects.toThrow(
      "cannot be read at the moment",
    );
    await expect(dead.replay({ all: true }, { patch: { total: 1 } })).rejects.toThrow(
      "cannot be read at the moment",
    );
    state.isDown = false;

    expect(await dead.replay({ where: { total: -2 } }, { patch: { total: 2 } })).toEqual({
      replayed: 1,
      skipped: 0,
    });
    await dead.replay({ where: { total: -1 } }, { body: '{"total":1,"card":"[redacted]"}' });
    // The edited records are plain JSON under their type, and need no registry.
    state.isDown = true;
    await room.drain();
    expect(seen.map(({ payload }) => payload)).toEqual([2, 1].map((total) => ({ total, card: "4111-2222" })));
  });
});

describe("editing a dead letter", () => {
  test("goes through the type's codec, and keeps what JSON cannot hold", async () => {
    const schema = z.object({ n: z.number().positive(), at: z.date(), bytes: z.instanceof(Buffer) });
    const Packed = message("packed", schema, { codec: { encode: serialize, decode: deserialize } });
    const { seen, handlers } = recording(Packed);
    const { room, dead, feed } = newQueue()(handlers);
    const rest = { at: new Date(0), bytes: Buffer.of(255) };
    await feed([-1, -2, -3].map((n) => ({ type: "packed", body: serialize({ n, ...rest }) })));
    expect(await dead.replay({ all: true }, { patch: { n: 0 } })).toEqual({ replayed: 0, skipped: 3 });
    await dead.replay({ where: { n: -1 } }, { patch: { n: 1 } });
    await dead.replay({ where: { n: -2 } }, { body: JSON.stringify({ n: 2, at: rest.at, bytes: "/w==" }) });
    await dead.replay({ where: { n: -3 } }, { body: serialize({ n: 3, ...rest }) });
    await room.drain();
    expect(seen.map(({ payload }) => payload)).toEqual([1, 2, 3].map((n) => ({ n, ...rest })));
  });

  test("takes the bare payload or a whole event as the new body", async () => {
    const Total = message("invoice.paid", z.object({ total: z.int().optional() }));
    const picked = inbound("default", {
      type: (r) => r.value.type,
      id: (r) => r.value.id,
      payload: (v) => v.data,
    });
    const { seen, handlers } = recording(Total);
    const { room, dead, feed } = newQueue()([picked, handlers]);
    await feed(["a", "b"].map((total) => ({ body: event({ id: total, data: { total } }) })));
    await dead.replay({ where: { total: "a" } }, { body: '{"total":1}' });
    await dead.replay({ where: { total: "b" } }, { body: event({ data: { total: 2 } }) });
    await room.drain();
    expect(seen.map(({ id, payload }) => [id, payload.total])).toEqual([
      ["a", 1],
      ["b", 2],
    ]);
  });

  test("can fix the field that names the type", async () => {
    const { seen, handlers } = recording(Paid);
    const { room, dead, letters, feed } = newQueue()([stripe, handlers]);
    await feed([{ body: event({ type: "invoice.payd" }) }]);
    expect(await letters({ where: { account: "acct_1" } })).toMatchObject([
      { type: "invoice.payd", messageId: "evt_1" },
    ]);
    await dead.replay({ all: true }, { patch: { type: "invoice.paid" } });
    await room.drain();
    expect(seen).toHaveLength(1);
  });
});

describe("a worker warns once", () => {
  function logged() {
    const warnings = [];
    return {
      warnings,
      logger: pino({ level: "warn" }, { write: (line) => warnings.push(JSON.parse(line).msg) }),
    };
  }

  test("of a keyed type's records that have no key", async () => {
    const Keyed = message("keyed", z.object({ c: z.string().optional() }), { key: (m) => m.c });
    const { warnings, logger } = logged();
    const { room, feed } = newQueue()(recording(Keyed).handlers, { logger });
    await room.send(Keyed, { c: "x" }, { key: null });
    await feed([{ type: "keyed", body: "{}" }]);
    expect(warnings).toEqual([]);
    await feed([1, 2].map(() => ({ type: "keyed", body: '{"c":"x"}' })));
    expect(warnings).toEqual([expect.stringMatching(/keyed .* no key/)]);
  });

  test("of a rule or a filter that compares a number with text", async () => {
    const T = message("T", z.object({ total: z.number() }));
    const { warnings, logger } = logged();
    const when = { total: { $gte: "1000" } };
    const definitions = [
      handler(T, { name: "big", canHandle: where(when), handle() {} }),
      action(T, { name: "notify", handle() {} }),
      rules({ group: "g", type: "T", rules: [{ id: 1, when, then: "notify" }] }),
    ];
    const harness = harnessOf(definitions, { logger });
    for (const total of [1, 2]) await harness.deliver(T, { total });
    expect(warnings.sort()).toEqual([
      expect.stringContaining("The filter"),
      expect.stringContaining('The rule "g/1"'),
    ]);
  });

  test("of a default that room.send or ctx.send cannot store", async () => {
    const stamped = (name) => message(name, z.object({ at: z.date().default(() => new Date()) }));
    const [First, Second] = [stamped("first"), stamped("second")];
    const { warnings, logger } = logged();
    const forward = handler(First, { name: "forward", handle: (_, ctx) => ctx.send(Second, {}) });
    const { room } = newQueue()([forward, recording(Second).handlers], { logger });
    await room.sendMany(First, [{}, {}]);
    await room.drain();
    expect(warnings).toEqual(["first", "second"].map((name) => expect.stringContaining(`schema of ${name}`)));
  });
});
