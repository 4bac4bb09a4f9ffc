import { DatabaseSync, type DatabaseSyncInstance, type StatementSyncInstance } from "@photostructure/sqlite";
import { mkdirSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { BatchLimits } from "../../base/batches.js";
import { ConfigError } from "../../base/config-error.js";
import { errorMessage } from "../../base/describe-error.js";
import { checkFormat, NewerFormatError } from "../../base/format-version.js";
import { blocking } from "../blocked-time.js";
import { OpenFiles } from "./open-files.js";
import { explained, isBusy, isDamaged, isNotADatabase, isReadOnly } from "./result-codes.js";
import { ensureSchema, notOurs, SCHEMA_FORMAT } from "./schema.js";

export type SqlValue = string | number | Uint8Array | null;

/** The maximum size of a transaction. It blocks the event loop and every other writer, so it must be short. */
export const TRANSACTION_LIMITS: BatchLimits = { count: 2048, bytes: 8 * 2 ** 20 };

/**
 * The size of one page of a listing. A larger page survives V8's young generation, so memory would grow with
 * body size.
 */
export const PAGE_LIMITS: BatchLimits = { count: 2048, bytes: 2 ** 19 };

/** How long a call waits for another connection's lock. */
const BUSY_TIMEOUT_MS = 5000;
const WAL_LIMIT_BYTES = 32 * 2 ** 20;
const WAL_CHECK_MS = 250;

/** Locks are mostly held for a millisecond or two, with short gaps, so the first tries come quickly. */
export function pauseWhileBusy(waitedMs: number): number {
  return waitedMs < 1000 ? 1 : 25;
}

/**
 * One connection. SQLite's own wait for a lock would block the event loop, so it is off: a busy
 * database throws, and `read` and `write` try again from a timer.
 *
 * Never open the file with node:fs. Closing any descriptor of it drops this process's locks.
 */
export class Database {
  readonly path: string;
  /** Random, and fixed when the file was made. Known once any statement has run. */
  identity = "";
  readonly #statements = new Map<string, StatementSyncInstance>();
  readonly #files: OpenFiles;
  #connection: DatabaseSyncInstance | undefined;
  #walCheckedAt = 0;
  #closed = false;

  constructor(path: string) {
    this.path = path;
    this.#files = new OpenFiles(path);
    try {
      this.#connect();
    } catch (error) {
      // If the file is busy, the first statement connects instead, and retries until it gets the lock.
      if (!isBusy(error)) throw error;
    }
  }

  get walPath(): string {
    return this.#files.walPath;
  }

  /** Rows as arrays, which the driver makes much faster than objects. */
  rows<Row extends SqlValue[]>(sql: string, ...values: SqlValue[]): Row[] {
    return this.#prepare(sql).all(...values) as Row[];
  }

  /** The first column of the first row, or null. */
  number(sql: string, ...values: SqlValue[]): number | null {
    return this.rows<[number | null]>(sql, ...values)[0]?.[0] ?? null;
  }

  /** Returns the number of rows changed. */
  run(sql: string, ...values: SqlValue[]): number {
    return this.#prepare(sql).run(...values).changes;
  }

  /** Runs `work` on one snapshot. */
  read<T>(work: () => T): Promise<T> {
    return this.#patiently(() => this.#transaction("BEGIN", work));
  }

  /** Resolves once the transaction is on disk. */
  write<T>(work: () => T): Promise<T> {
    return this.#patiently(() => this.writeNow(work));
  }

  /** Throws at once if another connection is writing. */
  writeNow<T>(work: () => T): T {
    return blocking(() => {
      const result = this.#transaction("BEGIN IMMEDIATE", work);
      this.#boundWal();
      return result;
    });
  }

  /**
   * Runs `work` in a savepoint. If it fails, only `work` is rolled back and the error is returned, unless the
   * whole transaction was aborted.
   */
  attempt(work: () => void): unknown {
    this.run("SAVEPOINT attempt");
    try {
      work();
      return undefined;
    } catch (error) {
      if (!this.#connection?.isTransaction) throw error;
      this.run("ROLLBACK TO attempt");
      return error;
    }
  }

  /** SQLite would go on writing to a deleted file, or to tables that a newer release has changed. */
  verify(): void {
    const problem = this.#files.problem();
    if (problem) throw problem;
    checkFormat(this.path, this.number("PRAGMA user_version") ?? 0, SCHEMA_FORMAT);
  }

  /** SQLite opens a file that it may not write as read-only, and says so only at the first write. */
  checkWritable(): void {
    try {
      this.writeNow(() => this.run("DELETE FROM file WHERE false"));
    } catch (error) {
      if (isReadOnly(error)) throw explained(this.path, error);
    }
  }

  /**
   * The driver releases the file only when its statements are garbage-collected, so truncate the write-ahead log
   * here.
   */
  close(): void {
    this.#closed = true;
    if (!this.#files.problem()) this.#emptyWal(0);
    this.#files.closed();
    this.#statements.clear();
    this.#connection?.close();
    this.#connection = undefined;
  }

  #transaction<T>(begin: string, work: () => T): T {
    this.run(begin);
    try {
      this.verify();
      const result = work();
      this.run("COMMIT");
      return result;
    } catch (error) {
      if (this.#connection?.isTransaction) this.run("ROLLBACK");
      throw error;
    }
  }

  async #patiently<T>(work: () => T): Promise<T> {
    // Without this, a loop of awaited calls would starve timers and sockets.
    await nextTurn();
    const start = performance.now();
    for (;;) {
      try {
        return work();
      } catch (error) {
        const waited = performance.now() - start;
        if (!isBusy(error) || waited > BUSY_TIMEOUT_MS) throw explained(this.path, error);
        await sleep(pauseWhileBusy(waited));
      }
    }
  }

  /**
   * SQLite restarts its write-ahead log only when nobody is writing, which may never happen with busy
   * processes.
   */
  #boundWal(): void {
    const now = performance.now();
    if (now - this.#walCheckedAt < WAL_CHECK_MS) return;
    this.#walCheckedAt = now;
    if (sizeOf(this.walPath) > WAL_LIMIT_BYTES) this.#emptyWal(20);
  }

  #emptyWal(waitMs: number): void {
    try {
      this.#connection?.exec(`PRAGMA busy_timeout = ${waitMs}; PRAGMA wal_checkpoint(TRUNCATE)`);
    } catch {
      // The commit has succeeded, so this must not throw. If the disk is failing, the next write reports it.
    } finally {
      this.#connection?.exec("PRAGMA busy_timeout = 0");
    }
  }

  #prepare(sql: string): StatementSyncInstance {
    let statement = this.#statements.get(sql);
    if (!statement) {
      statement = (this.#connection ?? this.#connect()).prepare(sql);
      statement.setReturnArrays(true);
      this.#statements.set(sql, statement);
    }
    return statement;
  }

  #connect(): DatabaseSyncInstance {
    if (this.#closed) throw new Error(`The connection to ${this.path} is closed.`);
    let connection: DatabaseSyncInstance | undefined;
    try {
      mkdirSync(dirname(this.path), { recursive: true });
      connection = new DatabaseSync(this.path, { timeout: 0 });
      connection.exec(`
        PRAGMA synchronous = FULL;
        PRAGMA temp_store = MEMORY;
        PRAGMA cache_size = -16384;
        PRAGMA wal_autocheckpoint = 4000;
        PRAGMA journal_size_limit = ${WAL_LIMIT_BYTES}`);
      this.identity = ensureSchema(connection, this.path);
      this.#files.opened(connection);
      return (this.#connection = connection);
    } catch (error) {
      connection?.close();
      throw openingError(this.path, error);
    }
  }
}

function sizeOf(path: string): number {
  try {
    return statSync(path).size;
  } catch {
    return 0;
  }
}

function openingError(path: string, error: unknown): unknown {
  if (isBusy(error) || error instanceof ConfigError || error instanceof NewerFormatError) return error;
  if (isNotADatabase(error)) return notOurs(path);
  if (isDamaged(error)) return explained(path, error);
  return new ConfigError(
    `Cannot open ${path}: ${errorMessage(error)}. The URL must name a file in a folder that can be written.`,
  );
}
