import type { DatabaseSyncInstance } from "@photostructure/sqlite";
import { randomBytes } from "node:crypto";
import { ConfigError } from "../../base/config-error.js";
import { checkFormat } from "../../base/format-version.js";

/** "Post" in ASCII. */
const APPLICATION_ID = 0x506f7374;
export const SCHEMA_FORMAT = 1;

/*
 * A row of `messages` is never rewritten. Until it is settled its id is in exactly one place: `ready`, `timers`,
 * a lease, or the `next` of a link. So a claim reads only what it can take.
 */
const TABLES = `
  CREATE TABLE file (identity TEXT NOT NULL, last_id INTEGER NOT NULL) STRICT;
  CREATE TABLE queues (name TEXT PRIMARY KEY, waiting INTEGER NOT NULL) STRICT, WITHOUT ROWID;

  CREATE TABLE messages (
    id INTEGER PRIMARY KEY, queue TEXT NOT NULL, due INTEGER NOT NULL,
    key ANY, message_id ANY, type ANY, extra TEXT, body ANY
  ) STRICT;
  CREATE TABLE progress (id INTEGER PRIMARY KEY, interrupted INTEGER NOT NULL, json TEXT) STRICT;

  CREATE TABLE ready (queue TEXT, id INTEGER, PRIMARY KEY (queue, id)) STRICT, WITHOUT ROWID;
  CREATE TABLE timers (
    queue TEXT, kind TEXT, due INTEGER, id INTEGER, PRIMARY KEY (queue, kind, due, id)
  ) STRICT, WITHOUT ROWID;

  CREATE TABLE links (id INTEGER PRIMARY KEY, next INTEGER, queue TEXT, key ANY) STRICT;
  CREATE UNIQUE INDEX last_of_key ON links (queue, key) WHERE next IS NULL;

  CREATE TABLE leases (
    queue TEXT NOT NULL, holder TEXT NOT NULL, expires INTEGER NOT NULL, process TEXT NOT NULL,
    ids TEXT NOT NULL, UNIQUE (queue, holder)
  ) STRICT;

  CREATE TABLE letters (
    position INTEGER PRIMARY KEY AUTOINCREMENT, queue TEXT NOT NULL, id ANY NOT NULL, json TEXT NOT NULL,
    UNIQUE (queue, id)
  ) STRICT;
  CREATE INDEX letters_in_order ON letters (queue);
`;

/**
 * Makes the tables if the file is empty, and returns the file's identity. A file that is not ours, or
 * is newer, is refused before anything is written. The caller closes the connection after an error.
 */
export function ensureSchema(connection: DatabaseSyncInstance, path: string): string {
  const wasEmpty = isEmpty(connection, path);
  const { journal_mode } = connection.prepare("PRAGMA journal_mode = WAL").get() as { journal_mode: string };
  if (journal_mode !== "wal") {
    throw new ConfigError(`${path} cannot have a write-ahead log. Put it on a local disk.`);
  }
  if (wasEmpty) {
    connection.exec("BEGIN IMMEDIATE");
    // Another process may have made them meanwhile.
    if (isEmpty(connection, path)) createTables(connection);
    connection.exec("COMMIT");
  }
  return (connection.prepare("SELECT identity FROM file").get() as { identity: string }).identity;
}

export function notOurs(path: string): ConfigError {
  return new ConfigError(
    `${path} is not a postroom database, and was left as it is. Name a new file, or one that postroom created.`,
  );
}

function isEmpty(connection: DatabaseSyncInstance, path: string): boolean {
  const header = `
    SELECT application_id AS application, user_version AS version, (SELECT count(*) FROM sqlite_schema) AS objects
    FROM pragma_application_id, pragma_user_version`;
  const { application, version, objects } = connection.prepare(header).get() as Record<
    "application" | "version" | "objects",
    number
  >;
  if (application === 0 && version === 0 && objects === 0) return true;
  if (application !== APPLICATION_ID) throw notOurs(path);
  checkFormat(path, version, SCHEMA_FORMAT);
  return false;
}

function createTables(connection: DatabaseSyncInstance): void {
  connection.exec(TABLES);
  connection.prepare("INSERT INTO file VALUES (?, 0)").run(randomBytes(6).toString("hex"));
  connection.exec(`PRAGMA application_id = ${APPLICATION_ID}; PRAGMA user_version = ${SCHEMA_FORMAT}`);
}
