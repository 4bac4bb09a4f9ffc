import { describe, expect, it } from "vitest";
import { until } from "../support/wait.js";
import { proxyToKafka } from "./proxy.js";
import { ascending, DONE, numbered, open, range, read, reading } from "./reader.js";
import { createTopic, freshPlace, plainKafka, produce, withAdmin } from "./topics.js";

describe.concurrent("a group", () => {
  it("takes revoked work from its worker, whose late settlement changes nothing", async ({
    onTestFinished: end,
  }) => {
    const place = freshPlace();
    await createTopic(place.queue, 2);
    await produce(
      place.queue,
      range(2).map((n) => ({ value: String(n), partition: n })),
    );
    const first = await read(place, end, () => undefined, { lease: 4000 });
    await until("both are running", () => first.seen.length === 2);
    const second = await read(place, end, () => undefined);
    await until("one has moved", () => second.seen.length === 1);
    expect(first.lost.map(({ source }) => source)).toEqual([second.deliveries[0].source]);

    for (const delivery of first.deliveries) delivery.settle(DONE);
    await expect(first.lost[0].checkpoint({})).rejects.toThrow(/another worker/);
    await first.hasSettled(1);
    await first.stop();
    expect(first.seen).toHaveLength(2);
    expect(first.settled).toHaveLength(1);
    expect(await second.transport.depth(place.queue)).toEqual({ waiting: 1 });
  });

  it("delivers a worker's share, and one more for each parked delivery", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    const reader = await read(place, end, () => undefined, { concurrency: 3 });
    await reader.transport.send(place.queue, numbered(400));
    await until("the share is delivered", () => reader.seen.length >= 3);
    expect(reader.seen).toHaveLength(3);
    for (let parked = 0; parked < 300; parked++) reader.park();
    await until("more are delivered", () => reader.seen.length >= 303);
    expect(reader.seen).toHaveLength(303);
  });

  it("tells each worker which fraction of the partitions it owns", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    await createTopic(place.queue, 3);
    const first = await (await read(place, end)).started;
    expect(first.ownedFraction()).toBe(1);
    const second = await (await read(place, end)).started;
    await until("a partition has moved", () => second.ownedFraction() > 0);
    expect([first.ownedFraction(), second.ownedFraction()]).toEqual([2 / 3, 1 / 3]);
  });

  it("keeps its worker through handlers that never let the event loop turn", async ({
    onTestFinished: end,
  }) => {
    const place = freshPlace();
    await open(place, end).send(place.queue, numbered(2500));
    const block = () => (Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2), DONE);
    const reader = await read(place, end, block, { lease: 3000 });
    await reader.isDrained();
    expect(reader.lost).toEqual([]);
    expect(ascending(reader.seen)).toEqual(range(2500));
  });

  it("gives up running work when the network goes silent, and resumes after", async ({
    onTestFinished: end,
  }) => {
    const proxy = await proxyToKafka(end);
    const place = freshPlace(proxy.url);
    await open(place, end).send(place.queue, numbered(1));
    const reader = await read(place, end, (_, { interrupted }) => interrupted && DONE, { lease: 3000 });
    await until("it is running", () => reader.seen.length === 1);
    proxy.silence();
    await until("it is lost", () => reader.lost.length === 1);
    proxy.restore();
    await reader.isDrained();
    expect(reader.seen).toEqual([0, 0]);
    await until("no trouble is left", () => reader.troubles.size === 0);
  });

  it("with from=latest skips what came before its first worker, and nothing after", async ({
    onTestFinished: end,
  }) => {
    const fresh = freshPlace();
    const place = { ...fresh, url: `${fresh.url}&from=latest` };
    const sender = open(place, end);
    await sender.send(place.queue, numbered(8));
    expect(await sender.depth(place.queue)).toEqual({ waiting: 0 });
    await (await read(place, end)).stop();
    await sender.send(place.queue, numbered(8, undefined, 8));
    const reader = await read(place, end);
    await reader.isDrained();
    expect(ascending(reader.seen)).toEqual(range(16).slice(8));
  });

  it("reads a partition that is added later from its start", async ({ onTestFinished: end }) => {
    const fresh = freshPlace();
    const place = { ...fresh, url: `${fresh.url}&from=latest` };
    await createTopic(place.queue, 1);
    const reader = await read(place, end);
    await withAdmin((admin) =>
      admin.createPartitions({ topicPartitions: [{ topic: place.queue, count: 2 }] }),
    );
    await until("it takes a record", () =>
      produce(place.queue, [{ value: "1", partition: 1 }]).then(
        (stored) => stored.length,
        () => false,
      ),
    );
    await reader.hasSettled(1);
    expect(reader.seen).toEqual([1]);
  });

  it("goes on when its topic is deleted and made again, and names the new records anew", async ({
    onTestFinished: end,
  }) => {
    const place = freshPlace();
    const sender = open(place, end);
    await sender.send(
      place.queue,
      numbered(3, () => "k"),
    );
    const reader = await read(place, end);
    await reader.hasSettled(3);
    await withAdmin((admin) => admin.deleteTopics({ topics: [place.queue] }));
    await until("the old records are gone", async () => {
      const ends = await withAdmin((admin) => admin.fetchTopicOffsets(place.queue)).catch(() => []);
      return ends.length > 0 && ends.every(({ high }) => high === "0");
    });
    await sender.send(
      place.queue,
      numbered(5, () => "k"),
    );
    await reader.hasSettled(8);
    expect(reader.seen).toEqual([...range(3), ...range(5)]);
    expect(new Set(reader.deliveries.map(({ source }) => source)).size).toBe(8);
  });

  it("warns when retention has deleted what it never read", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    await createTopic(place.queue, 1);
    const first = await read(place, end);
    await first.transport.send(place.queue, numbered(1));
    await first.hasSettled(1);
    await first.stop();
    await first.transport.send(place.queue, numbered(4, undefined, 1));
    await withAdmin(async (admin) => {
      await admin.fetchTopicOffsets(place.queue);
      await admin.deleteTopicRecords({ topic: place.queue, partitions: [{ partition: 0, offset: "3" }] });
    });
    expect(await first.transport.depth(place.queue)).toEqual({ waiting: 2 });

    const second = await read(place, end);
    await second.isDrained();
    expect(second.seen).toEqual([3, 4]);
    expect(second.transport.warnings).toEqual([expect.stringContaining("deleted records")]);
  });

  it("waits for a plain kafkajs consumer to leave, and says so", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    await createTopic(place.queue, 1);
    const plain = plainKafka().consumer({ groupId: place.group, maxWaitTimeInMs: 100 });
    end(() => plain.disconnect());
    await plain.subscribe({ topic: place.queue });
    await plain.run({ eachMessage: async () => {} });

    const reader = reading(place, end);
    const trouble = await until("it says so", () => reader.troubles.get("joining the group"));
    expect(trouble.message).toMatch(/members that are not postroom/);
    await plain.disconnect();
    await reader.started;
    expect(reader.troubles.size).toBe(0);
  });

  it("is not left waiting for a worker that was stopped while it joined", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    const members = async () =>
      (await withAdmin((admin) => admin.describeGroups([place.group]))).groups[0].members.length;
    const dead = await read(place, end, undefined, { lease: 120_000 });
    await dead.transport.close();
    const joining = reading(place, end, undefined, { lease: 120_000 });
    await until("it waits for the dead one", async () => (await members()) === 2);
    await expect(joining.stop()).rejects.toThrow();
    await until("it has left", async () => (await members()) === 1);
  });
});
