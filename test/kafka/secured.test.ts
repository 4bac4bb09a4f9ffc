import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { AclOperationTypes, AclPermissionTypes, AclResourceTypes, ResourcePatternTypes } from "kafkajs";
import { beforeAll, describe, expect, it } from "vitest";
import { freePorts, startKafka } from "../brokers/kafka.js";
import { project, runCli } from "../support/cli.js";
import { collect, until } from "../support/wait.js";
import { ascending, DONE, HOUR, letter, numbered, open, range, read, retry } from "./reader.js";
import { configure, createTopic, freshPlace, withAdmin } from "./topics.js";

// What cannot be done to the shared broker: logins, ACLs, a small limit on metadata, and a SIGKILL.

const PASSWORD = "p@ss/hunter2";
const LOGIN = `me:${encodeURIComponent(PASSWORD)}`;
let broker, tls, sasl, authority, kafka;

beforeAll(async () => {
  const dir = mkdtempSync(join(tmpdir(), "postroom-tls-"));
  const [key, store] = [join(dir, "key.pem"), join(dir, "store.pem")];
  authority = join(dir, "certificate.pem");
  const request =
    "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
  execFileSync("openssl", [...request.split(" "), "-keyout", key, "-out", authority], { stdio: "ignore" });
  writeFileSync(store, readFileSync(key, "utf8") + readFileSync(authority, "utf8"));
  kafka = { ssl: { ca: readFileSync(authority) } };

  const [tlsPort, saslPort] = await freePorts(2);
  [tls, sasl] = [`127.0.0.1:${tlsPort}`, `127.0.0.1:${saslPort}`];
  const scram = "org.apache.kafka.common.security.scram.ScramLoginModule required;";
  broker = await startKafka({
    listeners: { TLS: { port: tlsPort, protocol: "SSL" }, LOGIN: { port: saslPort, protocol: "SASL_SSL" } },
    format: [256, 512].flatMap((bits) => ["--add-scram", `SCRAM-SHA-${bits}=[name=me,password=${PASSWORD}]`]),
    properties: {
      "ssl.keystore.type": "PEM",
      "ssl.keystore.location": store,
      "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
      "listener.name.login.oauthbearer.sasl.jaas.config":
        'org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="me";',
      "listener.name.login.plain.sasl.jaas.config": `org.apache.kafka.common.security.plain.PlainLoginModule required user_me="${PASSWORD}";`,
      "listener.name.login.scram-sha-256.sasl.jaas.config": scram,
      "listener.name.login.scram-sha-512.sasl.jaas.config": scram,
      "connections.max.reauth.ms": 3000,
      "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
      "allow.everyone.if.no.acl.found": true,
      "super.users": "User:ANONYMOUS",
      "offset.metadata.max.bytes": 1024,
    },
  });
  return async () => {
    await broker.remove();
    rmSync(dir, { recursive: true });
  };
});

const address = () => `127.0.0.1:${broker.port}`;

/** From now on the user may do only this with the topic. */
const allowOnly = (topic: string, ...operations: string[]) =>
  withAdmin(async (admin) => {
    const allow = (operation) => ({
      resourceType: AclResourceTypes.TOPIC,
      resourceName: topic,
      resourcePatternType: ResourcePatternTypes.LITERAL,
      principal: "User:me",
      host: "*",
      operation: AclOperationTypes[operation],
      permissionType: AclPermissionTypes.ALLOW,
    });
    await admin.createAcls({ acl: operations.map(allow) });
    await until("the ACLs hold", async () => {
      const { resources } = await admin.describeAcls(allow("ANY"));
      return resources[0]?.acls.length === operations.length;
    });
  }, address());

/** The broker takes unsigned tokens. */
function token(lifetime: number) {
  const now = Math.floor(Date.now() / 1000);
  const parts = [{ alg: "none" }, { sub: "me", iat: now - 3600, exp: now + lifetime }];
  return {
    value: parts.map((part) => `${Buffer.from(JSON.stringify(part)).toString("base64url")}.`).join(""),
  };
}

const withTokens = (oauthBearerProvider) => ({
  kafka: { ...kafka, sasl: { mechanism: "oauthbearer", oauthBearerProvider } },
});

describe.concurrent("a secured broker", () => {
  it.for([
    ["TLS", () => freshPlace(`kafkas://${tls}`), ""],
    ...["plain", "scram-sha-256", "scram-sha-512"].map((name) => [
      `TLS and ${name}`,
      () => freshPlace(`kafkas://${LOGIN}@${sasl}`),
      `&mechanism=${name}`,
    ]),
  ])(
    "is reached with %s, for longer than a login lasts",
    async ([, fresh, query], { onTestFinished: end }) => {
      const place = fresh();
      place.url += query;
      const reader = await read(place, end, (_, { progress }) => (progress ? DONE : retry(4000)), {
        kafka,
      });
      await reader.transport.send(place.queue, numbered(1));
      await reader.isDrained();
      expect([reader.seen, reader.failure]).toEqual([[0, 0], undefined]);
    },
  );

  it("is reached from the command line, with the authority in NODE_EXTRA_CA_CERTS", async ({
    onTestFinished: cleanUp,
  }) => {
    const { url, queue } = freshPlace(`kafkas://${LOGIN}@${sasl}`);
    const options = { cwd: project({}, cleanUp), env: { NODE_EXTRA_CA_CERTS: authority }, cleanUp };
    const { stdout, stderr } = await runCli(["status", "--json", "--url", url, "--queue", queue], options);
    expect([stderr, JSON.parse(stdout)]).toEqual(["", { queue, waiting: 0, dead: 0, workers: 0 }]);
  });

  it.for(["plain", "scram-sha-512"])(
    "refuses a wrong password with %s, for good",
    async (mechanism, { onTestFinished: end }) => {
      const place = freshPlace(`kafkas://me:hunter3@${sasl}`);
      const error = await read({ ...place, url: `${place.url}&mechanism=${mechanism}` }, end, undefined, {
        kafka,
      }).catch((thrown) => thrown);
      expect(error).toMatchObject({
        name: "ConfigError",
        message: expect.stringContaining("refused the login"),
      });
      expect(error.stack).not.toContain("hunter3");
    },
  );

  it("is not trusted without its authority", async ({ onTestFinished: end }) => {
    await expect(read(freshPlace(`kafkas://${tls}`), end)).rejects.toThrow(
      /TLS .* failed.*NODE_EXTRA_CA_CERTS/,
    );
  });

  it.for([
    ["no TLS", () => [`kafka://${tls}`]],
    ["no login", () => [`kafkas://${sasl}`, kafka]],
    ["TLS where there is none", () => [broker.url.replace("kafka", "kafkas")]],
  ])(
    "hangs up on a URL with %s, and the error says what to check",
    async ([, given], { onTestFinished: end }) => {
      const [url, kafka] = given();
      await expect(open({ url }, end, { kafka }).admission("orders")).rejects.toThrow(/kafkas:\/\/ for TLS/);
    },
  );

  it("that denies writes to the dead-letter topic stops the start", async ({ onTestFinished: end }) => {
    const place = freshPlace(`kafkas://${LOGIN}@${sasl}`);
    await (await read(place, end, undefined, { kafka })).stop();
    await allowOnly(place.dead, "READ", "DESCRIBE_CONFIGS");
    await expect(read(place, end, undefined, { kafka })).rejects.toThrow(
      `denies this user Write on the topic "${place.dead}"`,
    );
  });

  it("that withdraws the right to write dead letters ends the worker", async ({ onTestFinished: end }) => {
    const place = freshPlace(`kafkas://${LOGIN}@${sasl}`);
    const reader = await read(place, end, () => ({ kind: "dead", letter: letter("a") }), { kafka });
    await allowOnly(place.dead, "READ", "DESCRIBE_CONFIGS");
    await reader.transport.send(place.queue, numbered(1));
    const { message } = await until("it ends", () => reader.failure);
    expect([message, reader.settled]).toEqual([
      expect.stringContaining(`Write on the topic "${place.dead}"`),
      [],
    ]);
  });

  it("that hides a topic's settings is the judge of what is too large", async ({ onTestFinished: end }) => {
    const place = freshPlace(`kafkas://${LOGIN}@${sasl}`);
    const [small, large] = [place.queue, `${place.queue}-large`];
    await createTopic(small, 1, { "max.message.bytes": 10_000 }, address());
    await createTopic(large, 1, { "max.message.bytes": 2_000_000 }, address());
    for (const topic of [small, large]) await allowOnly(topic, "READ", "WRITE");
    const transport = open(place, end, { kafka });
    const padded = (size) => (record) => ({ ...record, body: record.body.padEnd(size) });

    const [big] = numbered(1).map(padded(1_500_000));
    expect((await transport.admission(large))(big)).toBeUndefined();
    await transport.send(large, [big]);

    const records = numbered(200, () => "k").map(padded(1000));
    const error = await transport.send(small, records.toSpliced(50, 0, big)).catch((thrown) => thrown);
    expect([...error.refused]).toEqual([[50, expect.stringContaining("too large")]]);
    const reader = await read(place, end, undefined, { kafka });
    await reader.isDrained();
    expect(reader.seen).toEqual(range(200));
  });

  it("keeps a worker through failures of its token provider", async ({ onTestFinished: end }) => {
    const place = freshPlace(`kafkas://${sasl}`);
    let [calls, failures, isDown] = [0, 0, false];
    const provider = async () => {
      if (++calls > 1 && !isDown) return token(3600);
      failures++;
      throw new TypeError("fetch failed");
    };
    const reader = await read(place, end, undefined, withTokens(provider));
    isDown = true;
    await until("several logins have lacked a new token", () => failures > 4 || reader.failure);
    await reader.transport.send(place.queue, numbered(1));
    await reader.isDrained();
    expect([reader.seen, reader.failure]).toEqual([[0], undefined]);
  });

  it("refuses an expired token at the start, for good", async ({ onTestFinished: end }) => {
    const reader = read(
      freshPlace(`kafkas://${sasl}`),
      end,
      undefined,
      withTokens(async () => token(-600)),
    );
    await expect(reader).rejects.toMatchObject({
      name: "ConfigError",
      message: expect.stringContaining("refused the login"),
    });
  });

  it("whose offsets topic takes small batches gets a commit in several", async ({ onTestFinished: end }) => {
    const place = freshPlace(broker.url);
    await createTopic(place.queue, 24, {}, address());
    const failing = () =>
      retry(HOUR, { attempts: 1, completed: [randomBytes(300).toString("hex")], failures: [] });
    const first = await read(place, end, failing);
    await configure(
      "__consumer_offsets",
      { "cleanup.policy": "compact", "max.message.bytes": 8000 },
      address(),
    );
    await first.transport.send(place.queue, numbered(24));
    await first.hasSettled(24);
    await first.stop();
    const waiting = (await collect(first.transport.inspector.browse(place.queue))).flat();
    expect(waiting.map(({ state }) => state)).toEqual(range(24).map(() => "retrying"));
  });

  it("that allows less commit metadata still gets commits", async ({ onTestFinished: end }) => {
    const place = freshPlace(broker.url);
    const progress = () => ({ attempts: 1, completed: [crypto.randomUUID()], failures: [] });
    const reader = await read(place, end, (_, delivery) =>
      delivery.progress ? DONE : retry(500, progress()),
    );
    await reader.transport.send(place.queue, numbered(800));
    await reader.isDrained();
    expect([reader.seen.length, reader.failure]).toEqual([1600, undefined]);
  });
});

it(
  "a worker rides out a SIGKILL of its broker, and loses and repeats nothing",
  { timeout: 240_000 },
  async ({ onTestFinished: end }) => {
    const place = freshPlace(broker.url);
    const reader = await read(place, end, (n) => (n < 8 ? undefined : DONE), { lease: 120_000 });
    await reader.transport.send(
      place.queue,
      numbered(100, (n) => `k${n % 8}`),
    );
    await until("eight are running", () => reader.seen.length === 8);
    await broker.stop("SIGKILL");
    for (const delivery of reader.deliveries) delivery.settle(DONE);
    await until("it reports trouble", () => reader.troubles.size > 0);
    expect(reader.settled).toEqual([]);
    await broker.start();

    await reader.isDrained();
    await reader.transport.send(
      place.queue,
      numbered(100, (n) => `k${n % 8}`, 100),
    );
    await reader.isDrained();
    expect(ascending(reader.seen)).toEqual(range(200));
    await until("no trouble is left", () => reader.troubles.size === 0);
  },
);

it(
  "a worker reads on from where a log was truncated, though it has grown past the offset since",
  { timeout: 240_000 },
  async ({ onTestFinished: end }) => {
    const place = freshPlace(broker.url);
    await createTopic(place.queue, 1, {}, address());
    const log = join(broker.data, `${place.queue}-0`, `${"0".repeat(20)}.log`);
    const first = await read(place, end);
    await first.transport.send(place.queue, numbered(5));
    const kept = readFileSync(log).length;
    await first.transport.send(place.queue, numbered(5, undefined, 5));
    await first.isDrained();
    await first.stop();

    // As if the tail had never reached the disk. The broker comes back with a new leader epoch.
    await broker.stop("SIGKILL");
    truncateSync(log, kept);
    await broker.start();
    const sender = open(place, end);
    await until("the broker serves the group", () => sender.depth(place.queue).catch(() => false));
    await sender.send(place.queue, numbered(20, undefined, 100));

    const second = await read(place, end);
    await second.isDrained();
    await until("all that is new is read", () => second.seen.length >= 20);
    expect(second.seen).toEqual(range(120).slice(100));
    expect(second.transport.warnings).toEqual([expect.stringContaining("truncated")]);
  },
);
