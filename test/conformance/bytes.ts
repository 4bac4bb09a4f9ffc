import fc from "fast-check";
import { handler, message } from "postroom";
import { expect } from "vitest";
import { z } from "zod";
import type { Case } from "./cases.js";
import { Job, letters, onJob } from "./scene.js";

const hex = (value) => (value === null ? null : Buffer.from(value).toString("hex"));
const fromBase64 = (text) => Buffer.from(text, "base64");

const Binary = message("BINARY", z.string(), {
  codec: { decode: hex, encode: (text) => Buffer.from(text, "hex") },
});

function sentBytes({ body, key = null, headers = {} }) {
  const values = Object.entries(headers).map(([name, value]) => [name, [value].flat().map(hex)]);
  return { body: hex(body), key: hex(key), headers: new Map(values) };
}

function keptBytes(letter) {
  const headers = new Map();
  for (const [name, value] of letter.rawHeaders ?? Object.entries(letter.headers)) {
    headers.set(name, [...(headers.get(name) ?? []), hex(value?.base64 ? fromBase64(value.base64) : value)]);
  }
  return {
    body: hex(letter.bodyBase64 === undefined ? letter.body : fromBase64(letter.bodyBase64)),
    key: hex(letter.keyBase64 === undefined ? letter.key : fromBase64(letter.keyBase64)),
    headers,
  };
}

const text = fc.oneof(
  fc.string({ unit: "binary" }),
  fc.json({ maxDepth: 2 }),
  fc.constantFrom("", "\0", "null", "{}", " 1.0\n", "\ufeff{}", '{"a":1,"a":2}', '"\\ud800"'),
);
const anyBytes = fc.oneof(text, fc.uint8Array());
const headerName = fc.oneof(
  fc.string({ unit: "grapheme", minLength: 1 }),
  fc.constantFrom("__proto__", "constructor", "0", "a.b"),
);
const headerValue = fc.option(anyBytes);
const anyRecord = fc.record(
  {
    body: fc.option(anyBytes),
    key: anyBytes,
    type: fc.constantFrom("NEXT_RELEASE", "a:b ü"),
    headers: fc.dictionary(
      headerName,
      fc.oneof(headerValue, fc.array(headerValue, { minLength: 1, maxLength: 3 })),
      {
        maxKeys: 3,
      },
    ),
  },
  { requiredKeys: ["body"] },
);

export function bytes(it: Case) {
  it("payload, key, id and headers reach the handler intact", async ({ open, queue }) => {
    const seen = [];
    const room = open([onJob((payload, ctx) => seen.push({ payload, ctx }))]);
    const payload = { n: -0.5, text: 'ü\0\u2028"😀', long: "é".repeat(200_000) };
    const options = { id: "a:b/ü", key: "{k}: 😀", headers: { "x-empty": "", "X-Tenant": "žluťoučký" } };
    await room.send(Job, payload, options);
    await room.drain();
    expect(seen).toHaveLength(1);
    expect(seen[0].payload).toEqual(payload);
    const { id, key, headers, type, attempt } = seen[0].ctx;
    expect({ id, key, headers, type, attempt }).toEqual({ ...options, type: "JOB", attempt: 1 });
    expect(seen[0].ctx.queue).toBe(queue);
  });

  it("a binary value and key, a repeated and a null header survive letter and replay", async ({ open }) => {
    const record = {
      type: "BINARY",
      body: Uint8Array.of(0xff, 0xfe, 0x00, 0x80),
      key: Uint8Array.of(0x00, 0x00, 0x00, 0xc8),
      headers: { twice: ["a", "b"], none: null },
    };
    const seen = [];
    function handle(payload, { headers }) {
      seen.push([payload, headers.twice]);
      throw new Error("Not today.");
    }
    const room = open([handler(Binary, { name: "read", handle, retry: { attempts: 2 } })]);
    await room.sendRaw([record]);
    await room.drain();
    await room.deadLetters().replay({ all: true });
    await room.drain();
    expect(seen).toEqual(Array(4).fill(["fffe0080", "b"]));
    expect((await letters(room)).map(keptBytes)).toEqual([sentBytes(record)]);
  });

  it("any record survives a dead letter and a replay unchanged", async ({ open }) => {
    const records = fc
      .sample(anyRecord, { seed: 20_261, numRuns: 300 })
      .map((r, n) => ({ ...r, id: `r${n}` }));
    const room = open([onJob(() => {})]);
    await room.sendRaw(records);
    for (const replays of [0, 1]) {
      if (replays > 0) await room.deadLetters().replay({ all: true });
      expect(await room.drain()).toMatchObject({ handled: 0, retried: 0, dead: records.length });
      const kept = new Map((await letters(room)).map((letter) => [letter.messageId, letter]));
      expect(kept.size).toBe(records.length);
      for (const record of records) {
        const letter = kept.get(record.id);
        expect(keptBytes(letter), fc.stringify(record)).toEqual(sentBytes(record));
        expect([letter.recordType, letter.replays]).toEqual([record.type, replays]);
      }
    }
  });

  it("numbers keep their text through letter, show, export, import and replay", async ({
    open,
    run,
    queue,
  }) => {
    const body = '{"id":9007199254740993, "price":19.90}';
    const room = open([onJob(() => {})]);
    await room.sendRaw([{ type: "PRICE", body }]);
    await room.drain();
    const [letter] = await letters(room);
    expect(letter.body).toBe(body);
    expect(await run(["dlq", "show", letter.id])).toMatch(/9007199254740993,[^]*19\.90/);

    const copy = `${queue}-copy`;
    const input = await run(["dlq", "export"]);
    expect(JSON.parse(input).body).toBe(body);
    const imported = await run(["dlq", "import", "--file", "-", "--queue", copy, "--json"], { input });
    expect(JSON.parse(imported)).toMatchObject({ imported: 1 });

    const seen = [];
    const Price = message("PRICE", z.string(), {
      codec: { decode: (bytes) => Buffer.from(bytes).toString(), encode: (text) => Buffer.from(text) },
    });
    const other = open([handler(Price, { name: "read", handle: (text) => seen.push(text) })], {
      queue: copy,
    });
    await other.deadLetters().replay({ all: true });
    await other.drain();
    expect(seen).toEqual([body]);
  });
}
