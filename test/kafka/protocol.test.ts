import { describe, expect, it } from "vitest";
import * as admin from "../../src/transports/kafka/client/admin.js";
import { fetchRequest } from "../../src/transports/kafka/client/fetch.js";
import { metadataRequest } from "../../src/transports/kafka/client/metadata.js";
import { Reader, readPartitions, Writer, writePartitions } from "../../src/transports/kafka/client/wire.js";
import { commitOffsets, fetchOffsets } from "../../src/transports/kafka/group/offsets.js";
import {
  describeGroup,
  heartbeat,
  leaveGroup,
  syncGroup,
  usesNewProtocol,
} from "../../src/transports/kafka/group/protocol.js";
import { collect, until } from "../support/wait.js";
import { API, proxyToKafka } from "./proxy.js";
import { DONE, letter, numbered, open, range, read, reading } from "./reader.js";
import { brokerUrl, clusterAt, committed, createTopic, freshPlace } from "./topics.js";

// A real broker, behind a proxy that changes its responses.

async function proxied(end) {
  const proxy = await proxyToKafka(end);
  const place = freshPlace(proxy.url);
  await createTopic(place.queue, 1);
  return { proxy, place };
}

/** `change({ code, bytes })` may alter what a Fetch response of version 10 has for the topic. */
function editFetches(proxy, topic: string, change) {
  proxy.edit(API.Fetch, (response) => {
    const body = new Reader(response.subarray(10));
    const partitions = readPartitions(body, (partition) => ({
      ...partition,
      code: body.int16(),
      offsets: [body.int64(), body.int64(), body.int64()],
      aborted: body.int32(),
      bytes: body.bytes(),
    }));
    const edited = new Writer();
    writePartitions(edited, partitions, (partition) => {
      if (partition.topic === topic) change(partition);
      edited.int16(partition.code);
      for (const offset of partition.offsets) edited.int64(offset);
      edited.int32(partition.aborted).bytes(partition.bytes);
    });
    return Buffer.concat([response.subarray(0, 10), edited.buffer]);
  });
}

/** `highest(key, offered)` gives the highest version that the broker is to offer of each request. */
function offerVersions(proxy, highest) {
  proxy.edit(API.ApiVersions, (body) => {
    for (const at of range(body.readInt32BE(2)).map((n) => 6 + 6 * n)) {
      const [key, lowest, offered] = [0, 2, 4].map((field) => body.readInt16BE(at + field));
      body.writeInt16BE(Math.max(Math.min(lowest, 1), Math.min(offered, highest(key))), at + 4);
      body.writeInt16BE(Math.min(lowest, body.readInt16BE(at + 4)), at + 2);
    }
  });
}

const failureOf = (reader) => until("the worker ends", () => reader.failure);
const sent = (proxy, key) => proxy.requests.filter((request) => request.key === key);

describe.concurrent("a corrupt batch", () => {
  it.for([
    ["a flipped bit", (batch) => (batch[batch.length - 2] ^= 1), /CRC does not match/],
    ["an offset that jumps", (batch) => (batch[4] ^= 1), /offsets are out of order/],
    ["a length that is too short", (batch) => batch.writeInt32BE(5, 8), /header is corrupt/],
    ["a length that is too long", (batch) => batch.writeInt32BE(2 ** 30, 8), /length is corrupt/],
  ])(
    "with %s ends the worker, once the records before it are done",
    async ([, spoil, why], { onTestFinished: end }) => {
      const { proxy, place } = await proxied(end);
      const sender = open(place, end);
      for (const first of [0, 2, 4]) await sender.send(place.queue, numbered(2, undefined, first));
      editFetches(proxy, place.queue, ({ bytes }) => {
        const batches = [];
        for (let at = 0; at < bytes.length; at += batches.at(-1).length)
          batches.push(bytes.subarray(at, at + 12 + bytes.readInt32BE(at + 8)));
        batches.filter((batch) => batch.readBigInt64BE() === 2n).forEach(spoil);
      });
      const reader = await read(place, end);
      const { message } = await failureOf(reader);
      expect(message).toContain(`offset 2 of partition 0 of the topic "${place.queue}"`);
      expect(message).toMatch(why);
      await reader.stop();
      expect([reader.seen, (await committed(place)).offset]).toEqual([[0, 1], 2]);
    },
  );

  it("among the dead letters is an error, not a shorter list", async ({ onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    await open(place, end)
      .letters(place.queue)
      .add([letter("a")]);
    editFetches(proxy, place.dead, ({ bytes }) => (bytes[bytes.length - 2] ^= 1));
    await expect(open(place, end).letters(place.queue).count()).rejects.toThrow(
      `"${place.dead}" cannot be read`,
    );
  });
});

describe.concurrent("an error code", () => {
  it.for([
    [2, /offset 0 of partition 0 .* found it corrupt/],
    [42, /INVALID_REQUEST \(code 42\)/],
    [9999, /does not know \(code 9999\)/],
  ])("%i in a fetch ends the worker", async ([code, why], { onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    editFetches(proxy, place.queue, (partition) => (partition.code = code));
    expect((await failureOf(await read(place, end))).message).toMatch(why);
  });

  it.for([-1, 6, 56, 74, 75])("%i in a fetch is retried", async (code, { onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    let left = 2;
    editFetches(proxy, place.queue, (partition) => left-- > 0 && (partition.code = code));
    await open(place, end).send(place.queue, numbered(3));
    const reader = await read(place, end);
    await reader.isDrained();
    expect([reader.seen, reader.failure]).toEqual([range(3), undefined]);
  });

  it.for([
    ["Heartbeat", (body) => body.writeInt16BE(9999, 4)],
    ["OffsetCommit", (body) => body.writeInt16BE(9999, body.length - 2)],
  ])("that is unknown ends the worker in a %s too", async ([name, edit], { onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    const reader = await read(place, end);
    proxy.edit(API[name], edit);
    await reader.transport.send(place.queue, numbered(1));
    expect((await failureOf(reader)).message).toContain("code 9999");
  });

  it("in a write is retried only if it is retriable, and the record is stored once", async ({
    onTestFinished: end,
  }) => {
    const { proxy, place } = await proxied(end);
    const codes = [7, 19, 6, 0, 9999];
    proxy.edit(API.Produce, (body) => body.writeInt16BE(codes.shift(), 14 + place.queue.length));
    const transport = open(place, end);
    await transport.send(place.queue, numbered(1));
    expect(await transport.depth(place.queue)).toEqual({ waiting: 1 });
    await expect(transport.send(place.queue, numbered(1))).rejects.toMatchObject({
      name: "ConfigError",
      message: expect.stringContaining("code 9999"),
    });
    expect(sent(proxy, API.Produce).length).toBe(5);
  });
});

describe.concurrent("a request", () => {
  const LOWEST = {
    0: 3,
    1: 4,
    2: 2,
    3: 4,
    8: 3,
    9: 3,
    10: 1,
    11: 2,
    12: 1,
    13: 1,
    14: 1,
    15: 1,
    19: 4,
    32: 1,
  };

  it.for(range(8))("works in the version %i above the lowest", async (step, { onTestFinished: end }) => {
    const proxy = await proxyToKafka(end);
    const place = freshPlace(proxy.url);
    const highest = (key) => (key in LOWEST ? LOWEST[key] + step : key === 22 ? step : Infinity);
    offerVersions(proxy, highest);
    const reader = await read(place, end, (n) => (n === 0 ? { kind: "dead", letter: letter("a") } : DONE));
    await reader.transport.send(place.queue, numbered(3));
    await reader.isDrained();
    expect(await reader.transport.inspector.workers(place.queue)).toBe(1);
    await reader.stop();
    expect([reader.seen.length, await reader.transport.letters(place.queue).count()]).toEqual([3, 1]);
    expect(proxy.requests.filter(({ key, version }) => version > highest(key))).toEqual([]);
  });

  it("of which no usable version is offered ends the worker, and is named", async ({
    onTestFinished: end,
  }) => {
    const { proxy, place } = await proxied(end);
    offerVersions(proxy, (key) => (key === API.Fetch ? 3 : Infinity));
    const reader = reading(place, end);
    reader.started.catch((error) => (reader.failure = error));
    expect((await failureOf(reader)).message).toMatch(
      /offers versions 3 to 3 of the Fetch request.*Upgrade the server/,
    );
  });

  it("to write gives the broker requestTimeout to wait for its replicas", async ({ onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    await open(place, end, { kafka: { requestTimeout: 45_000 } }).send(place.queue, numbered(1));
    expect(sent(proxy, API.Produce).map(({ body }) => body.readInt32BE(4))).toEqual([45_000]);
  });

  it("for dead letters that gives none below the end is repeated", async ({ onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    await open(place, end)
      .letters(place.queue)
      .add([letter("a"), letter("b")]);
    let fetches = 0;
    editFetches(proxy, place.dead, (partition) => fetches++ % 3 < 2 && (partition.bytes = Buffer.alloc(0)));
    const listed = await collect(open(place, end).letters(place.queue).scan());
    expect(listed.flat().map(({ id }) => id)).toEqual(["a", "b"]);
  });
});

describe.concurrent("a quota", () => {
  const setQuota = (cluster, clientId, name, value) =>
    cluster.any({
      api: { name: "AlterClientQuotas", key: 49, versions: [0, 0], clientThrottlesFrom: 0 },
      write(body) {
        const bits = new DataView(new ArrayBuffer(8));
        bits.setFloat64(0, value);
        body.int32(1).int32(1).string("client-id").string(clientId);
        body.int32(1).string(name).int64(bits.getBigInt64(0)).int8(0).int8(0);
      },
      read: (body) => expect([body.throttle().int32(), body.int16()]).toEqual([1, 0]),
    });

  const member = { groupId: "nobody", memberId: "nobody", generation: 1 };

  it.for(
    [
      metadataRequest([]),
      fetchRequest([], 0),
      commitOffsets(member, []),
      fetchOffsets(member.groupId, []),
      heartbeat(member),
      syncGroup(member, new Map(), 1000),
      leaveGroup(member),
      describeGroup(member.groupId),
      usesNewProtocol(member.groupId),
      admin.describeTopicConfig("nothing", []),
      admin.createTopic("no spaces", 1, {}, 1000),
    ].map((request) => [request.api.name, request]),
  )("in a %s response holds back the next request", async ([, request], { onTestFinished: end }) => {
    const proxy = await proxyToKafka(end);
    let answeredAt;
    proxy.edit(request.api.key, (body) => {
      // In a flexible version, the header's tags come first.
      body.writeInt32BE(300, request.api.flexibleFrom === undefined ? 0 : 1);
      answeredAt ??= performance.now();
    });
    const link = clusterAt(proxy.url, end).link({ host: "127.0.0.1", port: proxy.port });
    // Most of these are refused, which makes no difference.
    for (let count = 0; count < 2; count++) await link.send(request).catch(() => {});
    expect(sent(proxy, request.api.key)[1].at - answeredAt).toBeGreaterThan(290);
  });

  it("on writing delays sends for longer than requestTimeout, and fails none", async ({
    onTestFinished: end,
  }) => {
    const { proxy, place } = await proxied(end);
    await setQuota(clusterAt(brokerUrl(), end), place.group, "producer_byte_rate", 50_000);
    const transport = open(place, end, { kafka: { clientId: place.group, requestTimeout: 4000 } });
    let delay = 0;
    proxy.edit(API.Produce, (body) => (delay = Math.max(delay, body.readInt32BE(body.length - 4))));
    const send = (size) => transport.send(place.queue, [{ body: "x".repeat(size), key: null, headers: [] }]);
    let count = 1;
    for (; delay <= 4000; count++) await send(800_000);
    await send(1);
    expect(await transport.depth(place.queue)).toEqual({ waiting: count });
  });

  it("on reading delays a list of dead letters, and does not shorten it", async ({ onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    await setQuota(clusterAt(brokerUrl(), end), place.group, "consumer_byte_rate", 100_000);
    await open(place, end)
      .letters(place.queue)
      .add(range(12).map((n) => letter(`a${n}`, { body: "x".repeat(50_000) })));
    let delay = 0;
    proxy.edit(API.Fetch, (body) => (delay += body.readInt32BE()));
    const store = open(place, end, { kafka: { clientId: place.group } }).letters(place.queue);
    while (delay === 0) expect((await collect(store.scan())).flat().length).toBe(12);
  });
});

describe.concurrent("leader epochs", () => {
  it("are sent with fetches and commits", async ({ onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    const reader = await read(place, end);
    await reader.transport.send(place.queue, numbered(2));
    await reader.isDrained();
    const commits = await clusterAt(brokerUrl(), end).atCoordinator(
      place.group,
      fetchOffsets(place.group, null),
    );
    expect(commits.find(({ topic }) => topic === place.queue)).toMatchObject({ offset: 2, leaderEpoch: 0 });
    const body = new Reader(sent(proxy, API.Fetch).at(-1).body.subarray(25));
    const [epoch] = readPartitions(body, () => [body.int32(), body.int64(), body.int64(), body.int32()])[0];
    expect(epoch).toBe(0);
  });

  it("keep a broker that is behind the group from moving its offset back", async ({
    onTestFinished: end,
  }) => {
    const { place } = await proxied(end);
    await open(place, end).send(place.queue, numbered(3));
    const commit = { topic: place.queue, index: 0, offset: 10, leaderEpoch: 1, metadata: "" };
    const request = commitOffsets({ groupId: place.group, memberId: "", generation: -1 }, [commit]);
    await clusterAt(brokerUrl(), end).atCoordinator(place.group, request);
    const reader = await read(place, end);
    const trouble = await until("it says so", () => reader.troubles.get("fetch"));
    expect(trouble.message).toMatch(/know leader epoch 0 .* has read epoch 1/);
    await reader.stop();
    expect([reader.seen, (await committed(place)).offset]).toEqual([[], 10]);
  });

  it("decide between brokers that disagree, and are remembered", async ({ onTestFinished: end }) => {
    const brokers = [await proxyToKafka(end), await proxyToKafka(end)];
    brokers.forEach((proxy, leader) =>
      proxy.edit(API.Metadata, () => {
        const body = new Writer(true).tags().int32(0);
        body.array([0, 1], (id) =>
          body.int32(id).string("127.0.0.1").int32(brokers[id].port).string(null).tags(),
        );
        body.string(null).int32(leader);
        body.array(["t"], (name) => {
          body.int16(0).string(name).int64(1).int64(1).int8(0);
          body.array([0], () =>
            body
              .int16(0)
              .int32(0)
              .int32(leader)
              .int32(3 + leader)
              .array([])
              .array([])
              .array([])
              .tags(),
          );
          body.int32(0).tags();
        });
        return body.tags().buffer;
      }),
    );
    const cluster = clusterAt(brokers[0].url, end);
    const leader = () => cluster.leader({ topic: "t", index: 0 }, 0);
    await until("it follows the later epoch", async () => (await leader()).epoch === 4);
    brokers[1].cut();
    expect(await leader()).toMatchObject({ epoch: 4, address: { port: brokers[1].port } });
  });
});

describe.concurrent("a consumer of the new group protocol", () => {
  /** Epoch 0 joins the group, and -1 leaves it. Resolves with the error code. */
  const beat = (cluster, { group, queue }, epoch: number) =>
    cluster.persist(() =>
      cluster.atCoordinator(group, {
        api: {
          name: "ConsumerGroupHeartbeat",
          key: 68,
          versions: [0, 0],
          clientThrottlesFrom: 0,
          flexibleFrom: 0,
        },
        write(body) {
          body.string(group).string("other").int32(epoch).string(null).string(null).int32(30_000);
          body
            .array([queue], (topic) => body.string(topic))
            .string(null)
            .array([]);
        },
        read: (body) => body.throttle().int16(),
      }),
    );

  it("is kept out of a group of workers", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    const reader = await read(place, end);
    expect(await beat(clusterAt(brokerUrl(), end), place, 0)).not.toBe(0);
    await reader.transport.send(place.queue, numbered(8));
    await reader.isDrained();
    expect(reader.seen.length).toBe(8);
  });

  it.for([
    ["before it joins", () => {}],
    ["as it joins", (proxy) => offerVersions(proxy, (key) => (key === 69 ? -1 : Infinity))],
  ])("keeps a worker waiting that finds it %s", async ([, prepare], { onTestFinished: end }) => {
    const { proxy, place } = await proxied(end);
    prepare(proxy);
    await open(place, end).send(place.queue, numbered(3));
    const cluster = clusterAt(brokerUrl(), end);
    expect(await beat(cluster, place, 0)).toBe(0);
    const reader = reading(place, end);
    const trouble = await until("it says so", () => reader.troubles.get("joining the group"));
    expect([trouble.message, reader.seen]).toEqual([expect.stringContaining("not postroom workers"), []]);
    expect(await beat(cluster, place, -1)).toBe(0);
    await reader.isDrained();
    expect(reader.seen).toEqual(range(3));
  });
});
