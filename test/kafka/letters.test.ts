import { randomBytes } from "node:crypto";
import { CompressionTypes } from "kafkajs";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { describe, expect, it } from "vitest";
import { z } from "zod";
import { collect, until } from "../support/wait.js";
import { ascending, letter, open, range, read } from "./reader.js";
import { createTopic, freshPlace, produce } from "./topics.js";

const Job = message("JOB", z.looseObject({ n: z.number() }));

function roomAt({ url, queue }, cleanUp, handle = () => {}) {
  const handlers = [handler(Job, { name: "run", handle, retry: { attempts: 1 } })];
  const room = createPostroom({ url, queue, handlers, logger: pino({ level: "silent" }) });
  cleanUp(() => room.close());
  return room;
}

const letters = (room) => collect(room.deadLetters().list());

describe.concurrent("dead letters on Kafka", () => {
  it.for([
    [
      "is 100 bytes under the broker's limit",
      () => randomBytes(1_048_588 - 100).fill(0xff, 0, 1),
      CompressionTypes.None,
    ],
    ["decompresses past the limit", () => Buffer.alloc(3_000_000, 0xff), CompressionTypes.GZIP],
  ])(
    "a record that %s keeps its whole body through letter and replay",
    async ([, make, compression], { onTestFinished: end }) => {
      const place = freshPlace();
      const value = make();
      await createTopic(place.queue);
      await produce(place.queue, [{ value }], { compression });
      const room = roomAt(place, end);
      for (const replays of [0, 1]) {
        expect(await room.drain()).toMatchObject({ dead: 1 });
        const [letter, ...others] = await letters(room);
        expect([letter.replays, others.length]).toEqual([replays, 0]);
        expect(Buffer.from(letter.bodyBase64, "base64").equals(value)).toBe(true);
        expect(await room.deadLetters().replay({ all: true })).toMatchObject({ replayed: 1 });
      }
      expect(await room.status()).toMatchObject({ dead: 0 });
    },
  );

  it.for([
    [
      "dead",
      { "cleanup.policy": "delete" },
      /dead-letter topic .*cleanup.policy=delete.*Set cleanup.policy=compact/,
    ],
    ["dead", { "cleanup.policy": "compact,delete" }, /cleanup.policy=compact,delete/],
    ["dead", { "cleanup.policy": "compact", "max.message.bytes": 100 }, /cannot be written/],
    ["replay", {}, /replay topic .*retention.ms=-1/],
  ])(
    "a %s topic with %o stops the start, before any message is read",
    async ([role, settings, fault], { onTestFinished: end }) => {
      const place = freshPlace();
      await createTopic(place[role], 1, settings);
      const seen = [];
      const room = roomAt(place, end, ({ n }) => seen.push(n));
      await room.send(Job, { n: 1 });
      await expect(room.work()).rejects.toMatchObject({
        name: "ConfigError",
        message: expect.stringMatching(fault),
      });
      expect(seen).toEqual([]);
    },
  );

  it("with create=false a missing topic is named, with the settings that it needs", async ({
    onTestFinished: end,
  }) => {
    const place = freshPlace();
    const room = roomAt({ ...place, url: `${place.url}&create=false` }, end);
    await expect(room.send(Job, { n: 1 })).rejects.toThrow(`"${place.queue}" does not exist`);
    await Promise.all([createTopic(place.queue), createTopic(place.replay, 1, { "retention.ms": -1 })]);
    await expect(room.work()).rejects.toThrow(/\.dead" does not exist.*cleanup.policy=compact/);
  });

  it.for([1, 3])(
    "six partitions of a source fit a dead-letter topic with %i",
    async (count, { onTestFinished: end }) => {
      const place = freshPlace();
      await Promise.all([
        createTopic(place.queue, 6),
        createTopic(place.dead, count, { "cleanup.policy": "compact" }),
      ]);
      await produce(
        place.queue,
        range(6).map((partition) => ({ value: "{", partition })),
      );
      const room = roomAt(place, end);
      await room.drain();
      expect(
        ascending((await letters(room)).map(({ source }) => Number(/partition (\d+)/.exec(source)[1]))),
      ).toEqual(range(6));
    },
  );

  it("a replay reaches only the group that failed", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    const calls = { billing: 0, email: 0 };
    const billing = roomAt(place, end, () => {
      if (++calls.billing === 1) throw new Error("Not yet.");
    });
    const email = roomAt({ ...place, url: `${place.url}-email` }, end, () => calls.email++);
    await billing.send(Job, { n: 1 });
    await Promise.all([billing.drain(), email.drain()]);
    expect([(await billing.status()).dead, (await email.status()).dead]).toEqual([1, 0]);
    await billing.deadLetters().replay({ all: true });
    expect([(await billing.status()).waiting, (await email.status()).waiting]).toEqual([1, 0]);
    await Promise.all([billing.drain(), email.drain()]);
    expect(calls).toEqual({ billing: 2, email: 1 });
  });

  it("a turn that a dead process held is taken from it", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    const room = roomAt(place, end);
    await room.sendRaw([{ body: "{" }]);
    await room.drain();
    await produce(place.dead, [
      { key: "ticket:of-the-dead", value: "", headers: { "postroom-format": "1" } },
    ]);
    expect(await room.deadLetters().discard({ all: true })).toEqual({ discarded: 1 });
  });

  it("records of a newer version are refused, in the dead-letter and in the replay topic", async ({
    onTestFinished: end,
  }) => {
    const place = freshPlace();
    const reader = await read(place, end);
    const newer = [{ key: "letter:1", value: "?", headers: { "postroom-format": "2" } }];
    await Promise.all([produce(place.dead, newer), produce(place.replay, newer)]);
    await expect(reader.transport.letters(place.queue).count()).rejects.toThrow(/format version 2.*Upgrade/);
    expect((await until("the consumer fails", () => reader.failure)).message).toMatch(
      /\.replay" has format version 2/,
    );
    await reader.stop();
    expect(await reader.transport.depth(place.queue)).toEqual({ waiting: 1 });
  });
});

it.concurrent.for([
  ["segments smaller than its records", { "max.message.bytes": 8_000_000, "segment.bytes": 2 ** 20 }],
  ["a compression of its own", { "max.message.bytes": 20_000, "compression.type": "snappy" }],
])(
  "a large dead letter is stored and replayed in topics with %s",
  async ([, settings], { onTestFinished: end }) => {
    const place = freshPlace();
    await createTopic(place.dead, 1, { ...settings, "cleanup.policy": "compact" });
    await createTopic(place.replay, 1, { ...settings, "retention.ms": -1 });
    const body = randomBytes(settings["max.message.bytes"] > 2 ** 20 ? 1_200_000 : 100_000).toString(
      "base64",
    );
    const store = open(place, end).letters(place.queue);
    await store.add([letter("a", { body })]);
    expect((await store.get(["a"]))[0].body === body).toBe(true);
    expect(await store.replay([{ letterId: "a", record: { body, key: null, headers: [] } }])).toBe(1);
    const reader = await read(place, end);
    await reader.isDrained();
    expect(reader.deliveries.map(({ record }) => record.body === body)).toEqual([true]);
  },
);
