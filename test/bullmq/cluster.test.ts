import { Cluster, Redis } from "ioredis";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { freePort, startRedis } from "../brokers/redis.js";
import { until } from "../support/wait.js";
import { dead, DONE, ownRedis, payload, range, record, rig } from "./rig.js";

const SLOTS = [range(5461), range(5461).map((n) => n + 5461), range(5462).map((n) => n + 10922)];
const nodes = [];
let url;

beforeAll(async () => {
  for (const slots of SLOTS) {
    const bus = await freePort();
    const config = ["cluster-enabled yes", `cluster-port ${bus}`, "cluster-require-full-coverage no"];
    const server = await startRedis({ config });
    const admin = new Redis(server.url).on("error", () => {});
    nodes.push({ server, admin, bus, id: await admin.cluster("MYID") });
    await admin.cluster("SET-CONFIG-EPOCH", nodes.length);
    await admin.cluster("ADDSLOTS", slots);
    for (const other of nodes.slice(0, -1))
      await admin.cluster("MEET", "127.0.0.1", other.server.port, other.bus);
  }
  for (const { admin } of nodes) {
    const formed = /cluster_state:ok.*cluster_slots_ok:16384/s;
    await until("the Cluster has formed", async () => formed.test(await admin.cluster("INFO")));
  }
  url = `${nodes[0].server.url}?cluster=true`;
});

afterAll(async () => {
  for (const { server, admin } of nodes) {
    admin.disconnect();
    await server.close();
  }
});

// These tags fall on the first, second and third node.
const TAGS = ["{b}", "{c}", "{a}"];

test("queues on all three nodes keep order, letters and replays, through one transport", async () => {
  const { transport } = rig({ url });
  const records = range(40).map((n) => record(n, `k${n % 2}`));
  await Promise.all([...TAGS, ...TAGS.map((tag) => `${tag}x`)].map((name) => transport.send(name, records)));
  for (const [at, name] of TAGS.entries()) {
    expect(await nodes[at].admin.llen(`bull:${name}:wait`)).toBe(40);
    const q = rig({ url, name });
    const worker = await q.consume((delivery) => (payload(delivery) === 4 ? dead(delivery) : DONE));
    await worker.hasSettled(40);
    expect(worker.payloads().filter((n) => n % 2)).toEqual(range(20).map((n) => 2 * n + 1));
    expect(await q.letters.replay([{ letterId: "5", record: record("again") }])).toBe(1);
    await worker.hasSettled(41);
  }
});

test("shared state, unique ids and the list of queues span the nodes", async () => {
  const { transport } = rig({ url });
  const names = range(20).map(String);
  for (const space of ["a", "b", "c", "}{"]) {
    const changes = names.map((name) => ({ name, write: { expected: null, value: space, ttl: 60_000 } }));
    await transport.state(space).swap(changes);
    expect(await transport.state(space).list()).toHaveLength(20);
  }
  const queues = [...TAGS.map((tag) => `${tag}listed`), "listed"];
  const unique = record(1, null, { id: "{elsewhere}", unique: 60_000 });
  for (const queue of queues) {
    await transport.send(queue, [unique, unique]);
    expect(await transport.depth(queue)).toMatchObject({ waiting: 1 });
  }
  expect(await transport.inspector.queues()).toEqual(expect.arrayContaining(queues));
});

test("a plain producer and its job scheduler work under the default prefix {bull}", async () => {
  const q = rig({ url: nodes[1].server.url, redis: { cluster: true } });
  const connection = new Cluster([{ host: "127.0.0.1", port: nodes[0].server.port }]);
  onTestFinished(() => connection.disconnect());
  await q.stock(q.name, { connection, prefix: "{bull}" }).upsertJobScheduler("s", { every: 20, limit: 3 });
  const worker = await q.consume();
  await worker.hasSettled(3);
  expect(worker.troubles.size).toBe(0);
});

test("a Cluster that is addressed wrongly says how to fix that", async () => {
  await expect(rig({ url: nodes[0].server.url }).consume()).rejects.toThrow("add ?cluster=true");
  await expect(rig({ url: nodes[0].server.url, name: "{a}y" }).consume()).rejects.toThrow(
    "add ?cluster=true",
  );
  await expect(rig({ url: `${url}&prefix=plain` }).consume()).rejects.toThrow("needs a hash tag");
});

test("a wrong password, or a server that is no Cluster, stops the start", async () => {
  const config = ["cluster-enabled yes", `cluster-port ${await freePort()}`, "requirepass right"];
  const { port } = await ownRedis({ config });
  const locked = rig({ url: `redis://:wrong@127.0.0.1:${port}?cluster=true` });
  await expect(locked.consume()).rejects.toThrow("Check the user name and password");
  const single = rig({ url: `${(await ownRedis()).url}?cluster=true` });
  await expect(single.consume()).rejects.toThrow("It is not a Cluster");
});

test("a queue whose slot moves to another node loses and repeats nothing", async () => {
  const q = rig({ url, name: "{f}moving" });
  await q.send(...range(30).map((n) => record(n, "k")));
  const worker = await q.consume((delivery) => (payload(delivery) === 10 ? undefined : DONE));
  await worker.hasDelivered(11);

  const [from, to] = nodes;
  const slot = await from.admin.cluster("KEYSLOT", "{f}");
  await to.admin.cluster("SETSLOT", slot, "IMPORTING", from.id);
  await from.admin.cluster("SETSLOT", slot, "MIGRATING", to.id);
  const move = async (count) => {
    const keys = await from.admin.cluster("GETKEYSINSLOT", slot, count);
    await from.admin.call("MIGRATE", "127.0.0.1", to.server.port, "", 0, 30_000, "KEYS", ...keys);
  };
  await move(15);
  worker.delivered[10].settle(DONE);
  await until("the worker waits", () => worker.troubles.has("connection"));
  await move(1000);
  for (const { admin } of [to, from, nodes[2]]) await admin.cluster("SETSLOT", slot, "NODE", to.id);

  await worker.hasSettled(30);
  expect(worker.payloads()).toEqual(range(30));
});

test("the Cluster is found again when the node in the URL is gone", async () => {
  const q = rig({ url, name: "{a}survivor" });
  await q.send(record(1));
  await nodes[0].server.stop("SIGKILL");
  await expect(q.transport.depth("{b}")).rejects.toThrow();
  await q.send(record(2));
  expect((await q.depth()).waiting).toBe(2);
});
