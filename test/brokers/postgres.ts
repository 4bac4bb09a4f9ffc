import { execFile, spawn, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import {
  appendFileSync,
  chownSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { promisify } from "node:util";
import pg from "pg";
import { freePort } from "./redis.js";

// Free of vitest, so that plain scripts can use it too.

const PASSWORD = "postroom-tests";
const isRoot = process.getuid?.() === 0;

const succeeds = (command: string, ...args: string[]) =>
  spawnSync(command, args, { stdio: "ignore", env: { ...process.env, DEBIAN_FRONTEND: "noninteractive" } })
    .status === 0;

function find(program: string) {
  const debian = "/usr/lib/postgresql";
  const versions = existsSync(debian) ? readdirSync(debian).sort((a, b) => Number(b) - Number(a)) : [];
  return [
    ...(process.env.PATH ?? "").split(delimiter),
    ...versions.map((version) => join(debian, version, "bin")),
    "/usr/sbin",
    ...["/opt/homebrew", "/usr/local"].map((prefix) => `${prefix}/opt/postgresql@17/bin`),
  ]
    .map((folder) => join(folder, program))
    .find((path) => existsSync(path));
}

/** The path of a program of PostgreSQL or PgBouncer. It is installed if it is missing and that takes no password. */
export function postgresProgram(program: string): string {
  const [apt, brew] = program === "pgbouncer" ? [program, program] : ["postgresql", "postgresql@17"];
  if (!find(program)) {
    if (isRoot && succeeds("apt-get", "update")) {
      succeeds("apt-get", "-o", "DPkg::Lock::Timeout=120", "install", "-y", "--no-install-recommends", apt);
    } else if (process.platform === "darwin") {
      succeeds("brew", "install", brew);
    }
  }
  const path = find(program);
  if (path) return path;
  throw new Error(
    `These tests need ${program}. Install it with \`sudo apt-get install ${apt}\` (Debian, Ubuntu) or ` +
      `\`brew install ${brew}\` (macOS).`,
  );
}

/** A temporary folder, and the options that run a program in it. Neither server agrees to run as root. */
function unprivileged(name: string) {
  const dir = mkdtempSync(join(tmpdir(), `postroom-${name}-`));
  const id = (flag) => Number(spawnSync("id", [flag, "nobody"], { encoding: "utf8" }).stdout);
  const user = isRoot ? { uid: id("-u"), gid: id("-g") } : undefined;
  const own = (path) => (user && chownSync(path, user.uid, user.gid), path);
  return {
    dir: own(dir),
    options: { ...user, cwd: dir, env: { ...process.env, LC_ALL: "C" } },
    write(file, text) {
      writeFileSync(join(dir, file), text, { mode: 0o600 });
      return own(join(dir, file));
    },
  };
}

/** Keeps one server process. `killSignal` must also end its children. */
async function supervise(home, command, args, isReady: RegExp, killSignal) {
  let child;
  const running = () => child !== undefined && child.exitCode === null && child.signalCode === null;
  const kill = () => child?.kill(killSignal);
  process.on("exit", kill);
  const server = {
    get pid() {
      return child.pid;
    },
    /** Starts it again, on the same port and data. Resolves once it takes connections. */
    async start() {
      if (running()) return;
      child = spawn(command, args, { ...home.options, stdio: ["ignore", "ignore", "pipe"] });
      let output = "";
      await new Promise<void>((resolve, reject) => {
        child.stderr.on("data", (text) => isReady.test((output = output.slice(-4000) + text)) && resolve());
        child.on("error", reject);
        child.on("close", () => reject(new Error(`${command} ended before it was ready:\n${output}`)));
      });
    },
    /** SIGINT shuts it down in good order. SIGKILL stands for a crash, after which PostgreSQL must recover. */
    async stop(signal = "SIGINT") {
      if (!running()) return;
      const exited = once(child, "exit");
      child.kill(signal === "SIGKILL" ? killSignal : signal);
      await exited;
    },
    async restart(signal = "SIGINT") {
      await server.stop(signal);
      await server.start();
    },
    /** Stops it for good and deletes its data. */
    async close() {
      await server.stop("SIGKILL");
      process.off("exit", kill);
      rmSync(home.dir, { recursive: true, force: true, maxRetries: 5 });
    },
  };
  await server.start().catch(async (error) => {
    await server.close();
    throw error;
  });
  return server;
}

/**
 * Starts a PostgreSQL on a free loopback port, with its data in a temporary folder. Its URL is a superuser's.
 *
 * `config` holds more lines of postgresql.conf, and `files` are written beside its data folder. Commits survive
 * `stop("SIGKILL")`, but only with `durable` do they wait for the disk. `standbyOf` is a primary's URL.
 */
export async function startPostgres({ config = [], files = {}, durable = false, standbyOf = "" } = {}) {
  const postgres = postgresProgram("postgres");
  const home = unprivileged("postgres");
  const data = join(home.dir, "data");
  const run = (program, ...args) => promisify(execFile)(postgresProgram(program), args, home.options);
  if (standbyOf) {
    await run("pg_basebackup", "-D", data, "-d", standbyOf, "-R", "--checkpoint=fast", "--no-sync");
  } else {
    const login = ["-U", "postgres", "-A", "scram-sha-256", `--pwfile=${home.write("password", PASSWORD)}`];
    await run("initdb", "-D", data, ...login, "-E", "UTF8", "--no-sync");
  }
  for (const [name, text] of Object.entries(files)) home.write(name, text);
  const port = await freePort();
  const lines = [`port = ${port}`, "listen_addresses = '127.0.0.1'", "unix_socket_directories = ''"];
  lines.push("max_connections = 300", `fsync = ${durable}`, ...config, "");
  appendFileSync(join(data, "postgresql.conf"), lines.join("\n"));
  const server = await supervise(
    home,
    postgres,
    ["-D", data],
    /ready to accept (read.only )?connections/,
    "SIGQUIT",
  );
  return Object.assign(server, { port, url: `postgres://postgres:${PASSWORD}@127.0.0.1:${port}/postgres` });
}

/** Starts a PgBouncer in transaction mode in front of the database at `url`, and gives the URL that leads through it. */
export async function startPgBouncer(url: string) {
  const pgbouncer = postgresProgram("pgbouncer");
  const home = unprivileged("pgbouncer");
  const through = new URL(url);
  const port = await freePort();
  const [user, password] = [through.username, through.password].map(decodeURIComponent);
  const lines = [
    ...["[databases]", `* = host=${through.hostname} port=${through.port || 5432}`],
    ...["[pgbouncer]", "listen_addr = 127.0.0.1", `listen_port = ${port}`, "unix_socket_dir ="],
    ...["pool_mode = transaction", "default_pool_size = 3", "auth_type = scram-sha-256"],
    `auth_file = ${home.write("users", `"${user}" "${password}"\n`)}`,
  ];
  const file = home.write("pgbouncer.ini", `${lines.join("\n")}\n`);
  const server = await supervise(home, pgbouncer, [file], /process up/, "SIGKILL");
  through.host = `127.0.0.1:${port}`;
  return Object.assign(server, { port, url: through.href });
}

/** Runs SQL on a connection of its own, and gives the rows. */
export async function sql(url: string, text: string, values = []) {
  const client = new pg.Client(url).on("error", () => {});
  await client.connect();
  try {
    return (await client.query(text, values)).rows;
  } finally {
    await client.end();
  }
}

/** `url` with a schema for postroom's tables that nobody has used. `drop` removes it. */
export function freshSchema(url: string) {
  const schema = `test_${randomBytes(6).toString("hex")}`;
  const own = new URL(url);
  own.searchParams.set("postroom_schema", schema);
  return {
    url: own.href,
    schema,
    drop: async () => void (await sql(url, `DROP SCHEMA IF EXISTS ${schema} CASCADE`)),
  };
}
