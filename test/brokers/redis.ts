import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

// Free of vitest, so that plain scripts can use it too.

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

const succeeds = (command: string, ...args: string[]) =>
  spawnSync(command, args, { stdio: "ignore", env: { ...process.env, DEBIAN_FRONTEND: "noninteractive" } })
    .status === 0;

/** Installs redis-server if it is missing and that takes no password. */
export function ensureRedisInstalled() {
  const installed = () => succeeds("redis-server", "--version");
  if (installed()) return;
  if (process.getuid?.() === 0 && succeeds("apt-get", "update")) {
    succeeds("apt-get", "install", "-y", "--no-install-recommends", "redis-server");
  } else if (process.platform === "darwin") {
    succeeds("brew", "install", "redis");
  }
  if (installed()) return;
  throw new Error(
    "These tests need redis-server 7.0 or later on the PATH. Install it with " +
      "`sudo apt-get install redis-server` (Debian, Ubuntu) or `brew install redis` (macOS).",
  );
}

/**
 * Starts a redis-server on a free loopback port, with its data in a temporary folder.
 *
 * `config` holds more lines of redis.conf, or is a function from the port to them. With `durable`, every
 * write is on disk before it is acknowledged, and so survives `stop("SIGKILL")`.
 */
export async function startRedis({ config = [], durable = false, sentinel = false } = {}) {
  ensureRedisInstalled();
  const dir = mkdtempSync(join(tmpdir(), "postroom-redis-"));
  const file = join(dir, "redis.conf");
  const port = await freePort();
  const storage = durable ? ['save ""', "appendonly yes", "appendfsync always"] : ['save ""'];
  const lines = [`port ${port}`, "bind 127.0.0.1", `dir "${dir}"`, ...(sentinel ? [] : storage)];
  writeFileSync(file, [...lines, ...(typeof config === "function" ? config(port) : config), ""].join("\n"));

  let child;
  const running = () => child !== undefined && child.exitCode === null && child.signalCode === null;
  const kill = () => child?.kill("SIGKILL");
  process.on("exit", kill);

  const server = {
    port,
    url: `redis://127.0.0.1:${port}`,
    get pid() {
      return child.pid;
    },
    /** Starts it again, on the same port and data. Resolves once it takes commands. */
    async start() {
      if (running()) return;
      child = spawn("redis-server", [file, ...(sentinel ? ["--sentinel"] : [])], {
        stdio: ["ignore", "pipe", "pipe"],
      });
      await ready(child);
    },
    async stop(signal = "SIGTERM") {
      if (!running()) return;
      const exited = once(child, "exit");
      child.kill(signal);
      await exited;
    },
    async restart(signal = "SIGTERM") {
      await server.stop(signal);
      await server.start();
    },
    /** Stops it for good and deletes its data. */
    async close() {
      await server.stop("SIGKILL");
      process.off("exit", kill);
      rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
    },
  };
  try {
    await server.start();
  } catch (error) {
    await server.close();
    throw error;
  }
  return server;
}

function ready(child) {
  let output = "";
  return new Promise<void>((resolve, reject) => {
    const read = (text) => {
      output = (output + text).slice(-4000);
      if (/Ready to accept connections|\+monitor master/i.test(output)) resolve();
    };
    child.stdout.on("data", read);
    child.stderr.on("data", read);
    child.on("error", reject);
    child.on("close", () => reject(new Error(`redis-server ended before it was ready:\n${output}`)));
  });
}
