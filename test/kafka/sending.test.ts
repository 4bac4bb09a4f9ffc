import { createPostroom } from "postroom";
import { describe, expect, it } from "vitest";
import { until } from "../support/wait.js";
import { API, proxyToKafka } from "./proxy.js";
import { numbered, open, range, read } from "./reader.js";
import { brokerUrl, configure, createTopic, freshPlace, plainKafka, withAdmin } from "./topics.js";

describe.concurrent("sending to Kafka", () => {
  it("writes the bare body, with the type and the id as headers, for any consumer", async ({
    onTestFinished: end,
  }) => {
    const place = freshPlace();
    const record = { body: '{"n":1}', key: "k", headers: [["tenant", "a"]], type: "JOB", id: "42" };
    await open({ url: brokerUrl() }, end).send(place.queue, [record]);
    const plain = plainKafka().consumer({ groupId: place.group, maxWaitTimeInMs: 100 });
    end(() => plain.disconnect());
    const seen = [];
    await plain.subscribe({ topic: place.queue, fromBeginning: true });
    await plain.run({ eachMessage: async ({ message }) => void seen.push(message) });
    const { key, value, headers } = await until("it is read", () => seen[0]);
    expect([String(key), String(value)]).toEqual(["k", '{"n":1}']);
    expect(Object.entries(headers).map((pair) => pair.join("="))).toEqual([
      "tenant=a",
      "postroom-type=JOB",
      "postroom-id=42",
    ]);
  });

  // Vitest fails the run on an unhandled rejection, which would end the caller's process.
  it("refuses a status with no group, and leaves no rejection unhandled", async ({ onTestFinished: end }) => {
    const room = createPostroom({ url: brokerUrl() });
    end(() => room.close());
    await expect(room.status()).rejects.toThrow(/needs a consumer group/);
  });

  it("refuses a delay, and exactly the records that the broker would find too large", async ({
    onTestFinished: end,
  }) => {
    const place = freshPlace();
    await createTopic(place.queue, 1, { "max.message.bytes": 5000 });
    const transport = open(place, end);
    const refusal = await transport.admission(place.queue);
    const sized = (size) => ({ body: "x".repeat(size), key: "k", headers: [], type: "JOB" });
    expect(refusal({ ...sized(1), delay: 5 })).toMatch(/no delayed delivery.*"outbox" option/);
    expect(refusal({ ...sized(1), id: "1", unique: 5 })).toMatch(/"unique" is refused.*"outbox" option/);

    const largest = range(5000).findLast((size) => refusal(sized(size)) === undefined);
    expect(refusal(sized(largest + 1))).toMatch(/takes 5001 bytes.*allows 5000/);
    await transport.send(place.queue, [sized(largest), sized(largest), ...numbered(2000)]);
    await expect(transport.send(place.queue, [sized(largest + 1)])).rejects.toThrow(
      /refused a write.*too large/,
    );
    await transport.send(place.queue, [sized(1)]);
    expect(await transport.depth(place.queue)).toEqual({ waiting: 2003 });

    await configure(place.queue, { "max.message.bytes": 6000 });
    await until("the new limit holds", () => refusal(sized(largest + 1)) === undefined, 45_000);
  });

  it("refuses a record with no key for a compacted topic, where it would fail its whole batch", async ({
    onTestFinished: end,
  }) => {
    const place = freshPlace();
    await createTopic(place.queue, 1, { "cleanup.policy": "compact" });
    const refusal = await open(place, end).admission(place.queue);
    expect(numbered(2, (n) => (n ? null : "k")).map(refusal)).toEqual([
      undefined,
      expect.stringContaining("without a key"),
    ]);
  });

  it("stores a record once, and in order, when its acknowledgement is lost", async ({
    onTestFinished: end,
  }) => {
    const proxy = await proxyToKafka(end);
    const place = freshPlace();
    const transport = open({ url: proxy.url }, end);
    let writes = 0;
    proxy.loseAnswers((request) => request.key === API.Produce && ++writes % 2 === 1);
    for (const n of range(5))
      await transport.send(
        place.queue,
        numbered(2, () => "k", 2 * n),
      );
    expect(writes).toBeGreaterThanOrEqual(10);
    const reader = await read(place, end);
    await reader.isDrained();
    expect(reader.seen).toEqual(range(10));
  });

  it("goes on to the next broker of the URL when one is away", async ({ onTestFinished: end }) => {
    const away = await proxyToKafka(end);
    away.cut();
    const place = freshPlace(brokerUrl().replace("kafka://", `${away.url},`));
    const transport = open(place, end);
    await transport.send(place.queue, numbered(1));
    expect(await transport.depth(place.queue)).toEqual({ waiting: 1 });
  });

  it("makes a deleted topic again", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    const transport = open(place, end);
    await transport.send(place.queue, numbered(8));
    await withAdmin(async (admin) => {
      await admin.deleteTopics({ topics: [place.queue] });
      await until("it is gone", async () => !(await admin.listTopics()).includes(place.queue));
    });
    await transport.send(place.queue, numbered(3));
    expect(await transport.depth(place.queue)).toEqual({ waiting: 3 });
  });

  it("needs no group, as all else does", async ({ onTestFinished: end }) => {
    const transport = open({ url: brokerUrl() }, end, { kafka: { clientId: "x", retry: {} } });
    await expect(transport.depth("orders")).rejects.toMatchObject({
      name: "ConfigError",
      message: expect.stringContaining("group="),
    });
    await expect(transport.admission("no spaces")).rejects.toThrow(/cannot be a Kafka topic/);
    expect(transport.warnings).toEqual([expect.stringContaining("no effect: retry.")]);
  });
});
