import { checkFormat } from "../../base/format-version.js";
import type { OutgoingRecord } from "../../records/record.js";
import type { SharedState, StateChange, StateReply } from "../capabilities.js";
import { timeAfter } from "./columns.js";
import { type Database, TRANSACTION_LIMITS } from "./database.js";
import { pruneUniqueIds, rememberIds, UNIQUE_TABLES } from "./unique-ids.js";

const EXPIRING_FORMAT = 1;

/*
 * The tables of entries that expire: shared state, and the ids of `unique` sends. They are made by the first
 * write, and have a version of their own, because a 1.0.0 worker can ignore them.
 *
 * Names and values are stored as JSON strings, which keeps a NUL or a lone surrogate intact.
 */
const TABLES = [
  "CREATE TABLE expiring_format (version INTEGER NOT NULL) STRICT",
  `INSERT INTO expiring_format VALUES (${EXPIRING_FORMAT})`,
  `CREATE TABLE state (
     space TEXT, name TEXT, value TEXT NOT NULL, expires INTEGER NOT NULL, PRIMARY KEY (space, name)
   ) STRICT, WITHOUT ROWID`,
  "CREATE INDEX state_by_expiry ON state (expires)",
  ...UNIQUE_TABLES,
];

export class SqliteState implements SharedState {
  readonly #db: Database;
  readonly #space: string;

  constructor(db: Database, space: string) {
    this.#db = db;
    this.#space = JSON.stringify(space);
  }

  swap(changes: readonly StateChange[]): Promise<StateReply> {
    const db = this.#db;
    if (!changes.some(({ write }) => write)) {
      return db.read(() => {
        const [exist, now] = [tablesExist(db), Date.now()];
        const value = (name: string): string | null => (exist ? this.#get(name, now) : null);
        return { now, entries: changes.map(({ name }) => ({ written: false, value: value(name) })) };
      });
    }
    return db.write(() => {
      ensureTables(db);
      const now = Date.now();
      pruneState(db, now, 2 * changes.length);
      return { now, entries: changes.map((change) => this.#apply(change, now)) };
    });
  }

  list(): Promise<{ name: string; value: string }[]> {
    const sql = "SELECT name, value FROM state WHERE space = ? AND expires > ?";
    return this.#db.read(() =>
      (tablesExist(this.#db) ? this.#db.rows<[string, string]>(sql, this.#space, Date.now()) : []).map(
        ([name, value]) => ({ name: JSON.parse(name) as string, value: JSON.parse(value) as string }),
      ),
    );
  }

  #get(name: string, now: number): string | null {
    const sql = "SELECT value FROM state WHERE space = ? AND name = ? AND expires > ?";
    const [row] = this.#db.rows<[string]>(sql, this.#space, JSON.stringify(name), now);
    return row ? (JSON.parse(row[0]) as string) : null;
  }

  #apply({ name, write }: StateChange, now: number): StateReply["entries"][number] {
    const current = this.#get(name, now);
    if (write?.expected !== current) return { written: false, value: current };
    if (write.value === null) {
      this.#db.run("DELETE FROM state WHERE space = ? AND name = ?", this.#space, JSON.stringify(name));
    } else {
      this.#db.run(
        "REPLACE INTO state VALUES (?, ?, ?, ?)",
        this.#space,
        JSON.stringify(name),
        JSON.stringify(write.value),
        timeAfter(now, write.ttl),
      );
    }
    return { written: true, value: write.value };
  }
}

/**
 * Drops each record with `unique` whose id is remembered, and remembers the ids of the others. Call it in the
 * transaction that stores the result, so that an id is remembered exactly if its record is stored.
 */
export function withoutRepeats(
  db: Database,
  queue: string,
  records: readonly OutgoingRecord[],
): readonly OutgoingRecord[] {
  if (records.every(({ unique }) => unique === undefined)) return records;
  ensureTables(db);
  const now = Date.now();
  pruneUniqueIds(db, now, 2 * records.length);
  const repeats = rememberIds(db, queue, records, now);
  return repeats.size === 0 ? records : records.filter((_, at) => !repeats.has(at));
}

/** Whether `prune` has work. It needs no write lock, and leaves tables of a newer format to a newer release. */
export function hasExpired(db: Database, now: number): boolean {
  if (storedVersion(db) !== EXPIRING_FORMAT) return false;
  const sql = `SELECT EXISTS (SELECT 1 FROM state WHERE expires <= ?1)
                   OR EXISTS (SELECT 1 FROM unique_batches WHERE expires <= ?1)`;
  return db.number(sql, now) === 1;
}

/**
 * Deletes one transaction's worth of expired entries. Every write also deletes more than it adds, so workers
 * call this only for what is left when the writes stop.
 */
export function prune(db: Database, now: number): void {
  pruneState(db, now, TRANSACTION_LIMITS.count);
  pruneUniqueIds(db, now, TRANSACTION_LIMITS.count);
}

function pruneState(db: Database, now: number, limit: number): void {
  const expired = "SELECT space, name FROM state WHERE expires <= ? LIMIT CAST(? AS INTEGER)";
  db.run(`DELETE FROM state WHERE (space, name) IN (${expired})`, now, limit);
}

function storedVersion(db: Database): number | null {
  if (db.number("SELECT 1 FROM sqlite_schema WHERE name = 'expiring_format'") === null) return null;
  return db.number("SELECT version FROM expiring_format");
}

function tablesExist(db: Database): boolean {
  const version = storedVersion(db);
  if (version !== null) checkFormat(`The shared state in ${db.path}`, version, EXPIRING_FORMAT);
  return version !== null;
}

function ensureTables(db: Database): void {
  if (!tablesExist(db)) for (const sql of TABLES) db.run(sql);
}
