import { describe, expect, it } from "vitest";
import { until } from "../support/wait.js";
import { API, proxyToKafka } from "./proxy.js";
import { DONE, numbered, open, range, read } from "./reader.js";
import { brokerUrl, commit, committed, createTopic, freshPlace, produce, withAdmin } from "./topics.js";

async function onePartition(base = brokerUrl()) {
  const place = freshPlace(base);
  await createTopic(place.queue, 1);
  return place;
}

describe.concurrent("a worker on Kafka", () => {
  it("keeps its partitions through a run of failed heartbeats", async ({ onTestFinished: end }) => {
    const proxy = await proxyToKafka(end);
    const place = await onePartition(proxy.url);
    const reader = await read(place, end, () => undefined, { lease: 25_000 });
    await reader.transport.send(place.queue, numbered(1));
    await until("it is running", () => reader.seen.length === 1);
    let beats = 0;
    proxy.loseAnswers(({ key }) => key === API.Heartbeat && ++beats <= 22);
    await until("heartbeats work again", () => beats > 23 || reader.lost.length > 0);
    expect(reader.lost).toEqual([]);
    expect(reader.troubles.size).toBe(0);
  });

  it("reads a new partition though the survey that found it failed later on", async ({
    onTestFinished: end,
  }) => {
    const proxy = await proxyToKafka(end);
    const place = await onePartition(proxy.url);
    const reader = await read(place, end);
    await withAdmin(async (admin) => {
      await admin.createPartitions({ topicPartitions: [{ topic: place.queue, count: 2 }] });
    });
    let lost = 0;
    proxy.loseAnswers(({ key, body }) => key === API.Metadata && body.includes(place.replay) && ++lost <= 1);
    await until("it takes a record", () =>
      produce(place.queue, [{ value: "1", partition: 1 }]).then(
        (stored) => stored.length,
        () => false,
      ),
    );
    await reader.hasSettled(1);
    expect(reader.seen).toEqual([1]);
  });

  it("follows a leader that has moved though the old one never says so", async ({ onTestFinished: end }) => {
    const [old, next] = [await proxyToKafka(end), await proxyToKafka(end)];
    const place = await onePartition(old.url);
    const reader = await read(place, end);
    await reader.transport.send(place.queue, numbered(1));
    await reader.hasSettled(1);
    old.advertise(next.port);
    await until("it fetches from the new leader", () => next.requests.some(({ key }) => key === API.Fetch));
    expect(reader.seen).toEqual([0]);
  });

  it("starts through the next broker of the URL when the first one hangs", async ({
    onTestFinished: end,
  }) => {
    const hung = await proxyToKafka(end);
    hung.silence();
    const place = freshPlace(brokerUrl().replace("kafka://", `${hung.url},`));
    expect(await open(place, end).depth(place.queue)).toEqual({ waiting: 0 });
  });

  it("takes no new record for finished when the log was cut below what the last owner saw", async ({
    onTestFinished: end,
  }) => {
    const place = await onePartition();
    const sender = open(place, end);
    await sender.send(place.queue, numbered(3));
    // Offset 1 is unfinished, and all else before 10 is done.
    await commit(place, 1, 'postroom:1:{"offset":1,"seen":10,"unfinished":"gA"}');
    const reader = await read(place, end);
    await until("it says so", () => reader.transport.warnings.length > 0);
    await sender.send(place.queue, numbered(2, undefined, 3));
    await reader.isDrained();
    expect(reader.seen.slice(-5)).toEqual(range(5));
    expect(reader.transport.warnings).toEqual([expect.stringContaining("cut or made again")]);
  });

  it("does not leave an offset past the end for the log to grow into", async ({ onTestFinished: end }) => {
    const place = await onePartition();
    await commit(place, 5);
    await read(place, end);
    await until("the offset is put right", async () => (await committed(place)).offset === 0);
  });
});

describe.concurrent("a group whose offsets Kafka has forgotten", () => {
  const forget = ({ group }) => withAdmin((admin) => admin.deleteGroups([group]));
  const replays = ({ replay }, numbers) =>
    produce(
      replay,
      numbers.map((n) => ({
        value: JSON.stringify({ body: String(n), key: null, headers: [] }),
        headers: { "postroom-format": "1" },
      })),
    );

  async function afterTwoReplays(end) {
    const place = await onePartition();
    const reader = await read(place, end, (n) => n < 2 && DONE);
    await replays(place, range(3));
    await reader.hasSettled(2);
    await until("the third is running", () => reader.seen.length === 3);
    reader.deliveries[2].settle({ kind: "retry", delay: 3_600_000 });
    await reader.stop();
    await forget(place);
    return place;
  }

  it("runs only the replays that had not finished", async ({ onTestFinished: end }) => {
    const place = await afterTwoReplays(end);
    const transport = open(place, end);
    expect(await transport.depth(place.queue)).toEqual({ waiting: 1 });
    expect(await transport.letters(place.queue).count()).toBe(0);
    const reader = await read(place, end);
    await reader.isDrained();
    expect(reader.seen).toEqual([2]);
  });

  it("runs every replay of a replay topic that was made again", async ({ onTestFinished: end }) => {
    const place = await afterTwoReplays(end);
    await withAdmin(async (admin) => {
      await admin.deleteTopics({ topics: [place.replay] });
      await until("it is gone", async () => !(await admin.listTopics()).includes(place.replay));
    });
    await createTopic(place.replay, 1, { "retention.ms": -1 });
    await replays(place, [3, 4, 5]);
    const reader = await read(place, end);
    await reader.isDrained();
    expect(reader.seen).toEqual([3, 4, 5]);
  });
});
