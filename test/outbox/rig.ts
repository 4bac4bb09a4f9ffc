import { randomBytes } from "node:crypto";
import { join } from "node:path";
import pg from "pg";
import { pino } from "pino";
import { createPostroom, database, listener, message } from "postroom";
import { onTestFinished } from "vitest";
import { z } from "zod";
import { sql } from "../brokers/postgres.js";
import { freshPlace } from "../kafka/topics.js";
import { project } from "../support/cli.js";
import { LIBRARIES } from "./libraries.js";

export const TRANSPORTS = ["postgres", "sqlite", "bullmq", "kafka"];

export const Note = message("NOTE", z.object({ text: z.string(), key: z.string().optional() }), {
  key: ({ key }) => key ?? null,
});
export const Echo = message("ECHO", z.object({ text: z.string() }));

const SLEEPING = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";

/** An application's database, with the table `notes`. */
export async function freshDatabase() {
  const server = process.env.POSTROOM_TEST_POSTGRES_URL;
  const name = `outbox_${randomBytes(6).toString("hex")}`;
  await sql(server, `CREATE DATABASE ${name}`);
  onTestFinished(async () => void (await sql(server, `DROP DATABASE ${name} WITH (FORCE)`)));
  const url = Object.assign(new URL(server), { pathname: name }).href;
  await sql(url, "CREATE TABLE notes (id serial PRIMARY KEY, text text NOT NULL)");
  return url;
}

function brokerPlace(transport: string, databaseUrl: string) {
  const queue = `q${randomBytes(6).toString("hex")}`;
  if (transport === "postgres") return { url: databaseUrl, queue };
  if (transport === "sqlite")
    return { url: `sqlite:${join(project(), "queue.db")}`, queue, outbox: databaseUrl };
  if (transport === "bullmq") return { url: process.env.POSTROOM_TEST_REDIS_URL, queue, outbox: databaseUrl };
  const place = freshPlace();
  return { url: place.url, queue: place.queue, outbox: databaseUrl };
}

/** An application on `transport`, which reaches its database through `library`. */
export async function application(transport: string, { library = "pg", poolSize = 5 } = {}) {
  const databaseUrl = await freshDatabase();
  const place = brokerPlace(transport, databaseUrl);
  const app = await LIBRARIES[library](databaseUrl, poolSize);
  onTestFinished(() => app.close());
  const logs = [];
  const logger = pino({ level: "info" }, { write: (line) => void logs.push(JSON.parse(line)) });
  const got = [];
  const room = (options = {}) => {
    const made = createPostroom({ ...place, logger, retry: { attempts: 3, delay: 1 }, ...options });
    onTestFinished(() => made.close());
    return made;
  };
  const record = listener([Note, Echo], { name: "record", handle: ({ text }) => void got.push(text) });
  return {
    ...app,
    ...place,
    databaseUrl,
    logs,
    /** The texts that `record` has seen. */
    got,
    record,
    room,
    Db: database("app", () => app.db),
    query: (text, values = []) => sql(databaseUrl, text, values),
    notes: async () => (await sql(databaseUrl, "SELECT text FROM notes ORDER BY id")).map(({ text }) => text),
    /** Whether a statement is inside `pg_sleep`. */
    isSleeping: async () => (await sql(databaseUrl, SLEEPING)).length > 0,
    /** A connection with an open transaction. */
    async begin() {
      const client = new pg.Client(databaseUrl).on("error", () => {});
      await client.connect();
      onTestFinished(() => client.end());
      await client.query("BEGIN");
      return client;
    },
  };
}

/** Makes a relay fail after the broker has its batch, as a crash would, until the result is called. */
export async function failDeletes({ query }) {
  await query(`
    CREATE SEQUENCE refused;
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('refused'); RAISE 'no'; END $$;
    CREATE TRIGGER refuse BEFORE DELETE ON postroom.outbox EXECUTE FUNCTION refuse()`);
  return {
    count: async () => Number((await query("SELECT last_value * is_called::int AS n FROM refused"))[0].n),
    end: () => query("DROP TRIGGER refuse ON postroom.outbox"),
  };
}
