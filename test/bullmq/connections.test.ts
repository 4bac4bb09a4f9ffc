import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { describe, expect, onTestFinished, test } from "vitest";
import { ConfigError } from "../../src/base/config-error.js";
import { freePort } from "../brokers/redis.js";
import { project } from "../support/cli.js";
import { until } from "../support/wait.js";
import { client, dead, DONE, ownRedis, range, record, rig } from "./rig.js";

const PASSWORD = "p@ss/w0rd#hunter2";
const failure = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );

async function roundTrip(q) {
  await q.send(record("hello", "k"));
  const worker = await q.consume();
  await worker.hasSettled(1);
  expect(worker.payloads()).toEqual(["hello"]);
}

describe("the URL and the settings", () => {
  test.each([
    ["redis://:hunter2#x@127.0.0.1:1", undefined, /percent-encode/],
    ["redis://:hunter2/x@127.0.0.1:1", undefined, /percent-encode/],
    ["redis://127.0.0.1:1/jobs", undefined, /database as a number/],
    ["redis://127.0.0.1:1?password=hunter2", undefined, /unknown parameter "password"/],
    ["redis://127.0.0.1:1/2?cluster=true", undefined, /only database 0/],
    ["redis://127.0.0.1:1", { keyPrefix: "x" }, /Use redis.prefix/],
    ["redis://127.0.0.1:1", { sentinels: [{ host: "127.0.0.1", port: 1 }] }, /needs redis.name/],
    ["redis://127.0.0.1:1", { sentinels: [], name: "main" }, /at least one/],
  ])("%s with %o is refused", (url, redis, message) => {
    const open = () => rig({ url, redis });
    expect(open).toThrow(ConfigError);
    expect(open).toThrow(message);
    expect(open).not.toThrow(/hunter2/);
  });

  test("a queue name that BullMQ cannot have is refused", async () => {
    await expect(rig({ name: "a:b" }).send(record(1))).rejects.toThrow(/\?prefix=/);
  });

  test("another queue's dead letters cannot be read or written as a queue", async () => {
    const q = rig({ name: "orders-dead" });
    await expect(q.consume()).rejects.toThrow(/dead letters of queue "orders"/);
    await expect(q.send(record(1))).rejects.toThrow(ConfigError);
  });

  test("a database is used if it exists, and never replaced by database 0", async () => {
    const { url } = await ownRedis();
    await rig({ url: `${url}/3` }).send(record(1));
    await expect(rig({ url: `${url}/99` }).send(record(1))).rejects.toThrow(/Check the database number/);
    expect([await client(url).dbsize(), (await client(`${url}/3`).dbsize()) > 0]).toEqual([0, true]);
  });

  test("a key that another program uses stops the start", async () => {
    const q = rig();
    await q.redis.set(`bull:${q.name}-dead:wait`, "taken");
    await expect(q.consume()).rejects.toThrow(/Another program uses a key/);
  });
});

test("a Redis that lacks a command stops the start", async () => {
  const { url } = await ownRedis({ config: ['rename-command LPOS ""'] });
  await expect(rig({ url }).consume()).rejects.toThrow(/needs Redis 6.2 or later/);
});

describe("passwords", () => {
  const config = [`requirepass "${PASSWORD}"`, `user app on ">${PASSWORD}" ~bull:* +@all -@dangerous`];

  test("work in the URL, in the settings, and for a user with few rights", async () => {
    const { url, port } = await ownRedis({ config });
    await roundTrip(rig({ url: `redis://:${encodeURIComponent(PASSWORD)}@127.0.0.1:${port}` }));
    await roundTrip(rig({ url, redis: { password: PASSWORD } }));
    await roundTrip(rig({ url: `redis://app:${encodeURIComponent(PASSWORD)}@127.0.0.1:${port}` }));
  });

  test("that are wrong or missing are final, and are in no error", async () => {
    const { port } = await ownRedis({ config });
    for (const login of [":hunter2-wrong@", "nobody:hunter2-wrong@", ""]) {
      const q = rig({ url: `redis://${login}127.0.0.1:${port}` });
      for (const error of [await failure(q.send(record("private"))), await failure(q.consume())]) {
        expect(error).toBeInstanceOf(ConfigError);
        expect(error.message).toMatch(/Check the user name and password/);
        expect(inspect([error, q.logged], { depth: 9, showHidden: true })).not.toMatch(/hunter2|private/);
      }
    }
  });

  test("of a user who may not touch the queue stop the start", async () => {
    const { url } = await ownRedis({ config });
    const q = rig({ url: `${url}?prefix=other`, redis: { username: "app", password: PASSWORD } });
    await expect(q.consume()).rejects.toThrow(/Give the user access/);
  });
});

test("TLS works with the authority given, and says what is wrong without", async () => {
  const dir = project();
  const [key, cert] = [join(dir, "key.pem"), join(dir, "cert.pem")];
  const request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
  execFileSync("openssl", [...request.split(" "), "-keyout", key, "-out", cert], { stdio: "ignore" });
  const tls = [`tls-cert-file "${cert}"`, `tls-key-file "${key}"`, "tls-auth-clients no"];
  const { port } = await ownRedis({ config: (port) => ["port 0", `tls-port ${port}`, ...tls] });
  const url = `rediss://127.0.0.1:${port}`;
  await roundTrip(rig({ url, redis: { tls: { ca: readFileSync(cert) } } }));
  await expect(rig({ url }).consume()).rejects.toThrow(/certificate.*redis\.tls\.ca/);
  await expect(rig({ url: `redis://127.0.0.1:${port}` }).depth()).rejects.toThrow(/rediss:\/\//);
});

describe("the eviction policy", () => {
  test.each([
    [[], []],
    [["maxmemory-policy allkeys-lru"], [/MESSAGES CAN BE LOST.*maxmemory-policy allkeys-lru/]],
    [['rename-command INFO ""', 'rename-command CONFIG ""'], [/does not reveal its maxmemory-policy/]],
  ])("with %j gives its warning once, and work goes on", async (config, warnings) => {
    const q = rig({ url: (await ownRedis({ config })).url });
    await roundTrip(q);
    expect(q.logged.map(({ msg }) => msg)).toEqual(warnings.map((text) => expect.stringMatching(text)));
  });

  test("a full Redis refuses sends, while workers go on and make room", async () => {
    const q = rig({ url: (await ownRedis()).url });
    await q.send(...range(50).map((n) => record(n, `k${n % 5}`)));
    await q.redis.config("SET", "maxmemory", "1");
    await expect(q.send(record("more"))).rejects.toThrow(/OOM.*Redis is full/);
    const worker = await q.consume((delivery) => (delivery.nativeId === "7" ? dead(delivery) : DONE));
    await worker.hasSettled(50);
    expect([(await q.depth()).waiting, await q.letters.count()]).toEqual([0, 1]);
  });
});

describe("with Redis down", () => {
  test("calls reject, name the server and hide the password", async () => {
    const port = await freePort();
    const q = rig({ url: `redis://:hunter2@127.0.0.1:${port}` });
    for (const error of await Promise.all([q.send(record(1)), q.depth(), q.letters.count()].map(failure))) {
      expect(error.message).toMatch(`Redis at 127.0.0.1:${port}: connect ECONNREFUSED`);
      expect(inspect(error, { depth: 9, showHidden: true })).not.toMatch("hunter2");
    }
  });

  test("a worker waits to start, and a rejected send does not land later", async () => {
    const server = await ownRedis();
    await server.stop();
    const q = rig({ url: server.url });
    const starting = q.consume();
    await expect(q.send(record("rejected"))).rejects.toThrow();
    await server.start();
    const worker = await starting;
    await q.send(record("accepted"));
    await worker.drained();
    expect([worker.payloads(), worker.troubles.size]).toEqual([["accepted"], 0]);
  });

  test("a settlement made meanwhile is stored after a kill and a restart, and nothing repeats", async () => {
    const server = await ownRedis({ durable: true });
    const q = rig({ url: server.url });
    await q.send(record(1, "k"), record(2, "k"));
    const worker = await q.consume((delivery) => (delivery.nativeId === "1" ? undefined : DONE));
    await worker.hasDelivered(1);
    await server.stop("SIGKILL");
    worker.delivered[0].settle(DONE);
    await until("it reports trouble", () => worker.troubles.has("connection"));
    await server.start();
    await worker.hasSettled(2);
    expect(worker.payloads()).toEqual([1, 2]);
    await until("the trouble is over", () => worker.troubles.size === 0);
  });

  test("a Redis that hangs makes a send reject, and a worker give up what it holds", async () => {
    const server = await ownRedis();
    const q = rig({ url: server.url, lease: 2000, redis: { commandTimeout: 2000 } });
    await q.send(record(1));
    const worker = await q.consume((delivery) => (delivery.interrupted ? DONE : undefined));
    await worker.hasDelivered(1);
    process.kill(server.pid, "SIGSTOP");
    onTestFinished(() => void process.kill(server.pid, "SIGCONT"));
    await expect(q.depth()).rejects.toThrow(/No answer within/);
    await until("the delivery is lost", () => worker.lost.length);
    process.kill(server.pid, "SIGCONT");
    await worker.hasSettled(1);
    expect(worker.payloads()).toEqual([1, 1]);
  });
});

test("a blocked event loop is not taken for a Redis that hangs", async () => {
  const q = rig({ redis: { commandTimeout: 1000 } });
  await q.depth();
  const sending = q.send(record("x".repeat(1_000_000)));
  await new Promise(setImmediate);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500);
  await sending;
  expect((await q.depth()).waiting).toBe(1);
});
