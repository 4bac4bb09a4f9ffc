import { execFile, execFileSync, spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import { connect, createServer } from "node:net";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

// Apache Kafka from Maven Central's jars. Nothing here needs vitest, so scripts can use it too.

const run = promisify(execFile);
const POM = fileURLToPath(new URL("kafka/pom.xml", import.meta.url));
export const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "postroom");

/** Quick to start and light on two cores. */
export const LIGHT_JVM = ["-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"];

function works(command: string, args: string[]) {
  try {
    execFileSync(command, args, { stdio: "ignore" });
    return true;
  } catch {
    return false;
  }
}

/** Installs a missing tool where that needs no password, and else says what to install. */
function need(command: string, debianPackage: string, what: string) {
  if (works(command, ["-version"])) return;
  if (process.getuid?.() === 0 && works("apt-get", ["update"])) {
    works("apt-get", ["install", "-y", "--no-install-recommends", debianPackage]);
  }
  if (works(command, ["-version"])) return;
  throw new Error(`The Kafka tests need ${what}. Install it; on Debian: apt-get install ${debianPackage}`);
}

/** The class path of the broker and the Java clients. The jars are fetched once for each pom. */
export async function kafkaClassPath() {
  need("javac", "default-jdk-headless", "a JDK, version 17 or later");
  const pom = createHash("sha256").update(fs.readFileSync(POM)).digest("hex").slice(0, 12);
  const jars = join(CACHE, `kafka-${pom}`);
  if (!fs.existsSync(jars)) {
    need("mvn", "maven", "Maven");
    fs.mkdirSync(CACHE, { recursive: true });
    const partial = fs.mkdtempSync(`${jars}-`);
    try {
      const goal = ["dependency:copy-dependencies", "-DincludeScope=runtime", `-DoutputDirectory=${partial}`];
      await run("mvn", ["--batch-mode", "--quiet", "--file", POM, ...goal]).catch((error) => {
        throw new Error(`Maven could not fetch Kafka's jars:\n${error.stdout}`);
      });
      if (!fs.existsSync(jars)) fs.renameSync(partial, jars);
    } finally {
      fs.rmSync(partial, { recursive: true, force: true });
    }
  }
  return join(jars, "*");
}

export async function freePorts(count: number) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => new Promise((closed) => server.close(closed))));
  return ports;
}

/** True once the broker answers an ApiVersions request. */
function isServing(port: number) {
  return new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1").setTimeout(2000);
    socket.write(Buffer.from("0000000a00120000000000010000", "hex"));
    socket.once("data", () => resolve(true)).once("close", () => resolve(false));
    for (const event of ["data", "error", "timeout"]) socket.on(event, () => socket.destroy());
  });
}

function settings(dir: string, controller: number, listeners) {
  const all = Object.entries(listeners);
  const addresses = all.map(([name, { port }]) => `${name}://127.0.0.1:${port}`).join();
  const protocols = all.map(([name, { protocol }]) => `${name}:${protocol}`).join();
  return {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.quorum.voters": `1@127.0.0.1:${controller}`,
    "controller.listener.names": "CONTROLLER",
    listeners: `${addresses},CONTROLLER://127.0.0.1:${controller}`,
    "advertised.listeners": addresses,
    "listener.security.protocol.map": `${protocols},CONTROLLER:PLAINTEXT`,
    "log.dirs": join(dir, "data"),
    "num.partitions": 4,
    "num.network.threads": 2,
    "num.io.threads": 4,
    "log.cleaner.dedupe.buffer.size": 8 * 2 ** 20,
    "log.index.size.max.bytes": 2 ** 20,
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 500,
    // After a SIGKILL the broker may register again only once its old session has run out.
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
  };
}

/** The settings of a broker that has no controller of its own, but joins the cluster of `first`. */
function asMember(all, { first, id }) {
  return {
    ...all,
    "process.roles": "broker",
    "node.id": id,
    "controller.quorum.voters": first.voters,
    listeners: all["advertised.listeners"],
  };
}

/**
 * Starts a broker on loopback with its data in a temporary folder. Topics get 4 partitions by default.
 * `properties` are added to its settings, `listeners` (name: { port, protocol }) to its plain one, and
 * `format` to the arguments that format its storage. With `joins: { first, id }` it is one more broker of a cluster.
 */
export async function startKafka({
  properties = {},
  listeners = {},
  format = [],
  jvm = LIGHT_JVM,
  joins = undefined,
} = {}) {
  const java = ["-Xms256m", "-Xmx768m", ...jvm, "-cp", await kafkaClassPath()];
  const dir = fs.mkdtempSync(join(tmpdir(), "postroom-kafka-"));
  const [port, controller] = await freePorts(2);
  const [file, log] = [join(dir, "server.properties"), join(dir, "broker.log")];
  const plain = { PLAINTEXT: { port, protocol: "PLAINTEXT" } };
  const own = { ...settings(dir, controller, { ...plain, ...listeners }), ...properties };
  const all = joins ? asMember(own, joins) : own;
  fs.writeFileSync(
    file,
    Object.entries(all).reduce((text, pair) => `${text}${pair.join("=")}\n`, ""),
  );
  const cluster = joins?.first.cluster ?? `--cluster-id=${randomBytes(16).toString("base64url")}`;
  await run("java", [...java, "kafka.tools.StorageTool", "format", cluster, "-c", file, ...format]);

  let child;
  const running = () => child?.exitCode === null && child.signalCode === null;
  const killOnExit = () => child?.kill("SIGKILL");
  process.once("exit", killOnExit);

  const broker = {
    port,
    url: `kafka://127.0.0.1:${port}`,
    cluster,
    data: all["log.dirs"],
    voters: all["controller.quorum.voters"],

    /** SIGSTOP makes it hang with its connections open, until SIGCONT. */
    signal: (signal) => child.kill(signal),

    /** Starts it again after `stop`, on the same port and with the same data. */
    async start() {
      const output = fs.openSync(log, "a");
      child = spawn("java", [...java, "kafka.Kafka", file], { stdio: ["ignore", output, output] });
      fs.closeSync(output);
      for (const end = Date.now() + 110_000; !(await isServing(port)); await sleep(100)) {
        if (running() && Date.now() < end) continue;
        await broker.stop("SIGKILL");
        throw new Error(`Kafka did not start:\n${fs.readFileSync(log, "utf8").slice(-4000)}`);
      }
    },

    async stop(signal = "SIGTERM") {
      if (!running()) return;
      child.kill(signal);
      await once(child, "exit");
    },

    async restart(signal = "SIGTERM") {
      await broker.stop(signal);
      await broker.start();
    },

    /** Ends it and deletes its data. */
    async remove() {
      await broker.stop("SIGKILL");
      process.off("exit", killOnExit);
      fs.rmSync(dir, { recursive: true, force: true });
    },
  };
  await broker.start().catch(async (error) => {
    await broker.remove();
    throw error;
  });
  return broker;
}
