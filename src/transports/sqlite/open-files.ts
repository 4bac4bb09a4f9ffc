import { DatabaseSync, type DatabaseSyncInstance } from "@photostructure/sqlite";
import { type BigIntStats, realpathSync, statSync } from "node:fs";

/** The state that is kept for each database path, for the life of the process. */
interface Guard {
  /** Unopened until it is needed. */
  readonly connection: DatabaseSyncInstance;
  /** The inode of a database whose log was lost. All of a process's connections to it share the lost index. */
  condemned?: bigint | undefined;
}

const guards = new Map<string, Guard>();
const open = new Set<OpenFiles>();

/** Node closes a connection that is still open at exit, so a lost log must be noticed before that. */
function checkAllAtExit(): void {
  for (const files of open) files.problem();
}

/**
 * The three files of one connection: the database, its write-ahead log and the log's index. SQLite does not
 * notice when one is deleted. It goes on committing to a log that nobody else can see, and on closing it copies
 * that log over what others have written since, and deletes theirs.
 */
export class OpenFiles {
  readonly #path: string;
  readonly #guard: Guard;
  #realPath: string;
  #connection: DatabaseSyncInstance | undefined;
  #inodes: (bigint | undefined)[] = [];
  #modified: bigint | undefined;
  #problem: Error | undefined;

  /** Construct this before the connection. Node closes objects at exit in reverse order, and the guard must be last. */
  constructor(path: string) {
    let guard = guards.get(path);
    if (guard?.condemned !== undefined && guard.condemned === stat(path)?.ino) throw lostLog(path);
    if (!guard || guard.condemned !== undefined) {
      guard = { connection: new DatabaseSync(path, { open: false, readOnly: true }) };
      guards.set(path, guard);
    }
    this.#path = this.#realPath = path;
    this.#guard = guard;
  }

  /** SQLite follows symbolic links, and keeps the log beside the real file. */
  get walPath(): string {
    return `${this.#realPath}-wal`;
  }

  /**
   * Records the inodes of the connection's files. It must have read something first, or the log does not exist
   * yet.
   */
  opened(connection: DatabaseSyncInstance): void {
    this.#realPath = realpathSync(this.#path);
    this.#connection = connection;
    this.#inodes = this.#stats().map((stats) => stats?.ino);
    if (open.size === 0) process.on("exit", checkAllAtExit);
    open.add(this);
  }

  closed(): void {
    open.delete(this);
    if (open.size === 0) process.off("exit", checkAllAtExit);
  }

  /** Why the connection must not be used again, if any of its files is no longer in place. */
  problem(): Error | undefined {
    if (this.#problem || !this.#connection) return this.#problem;
    let stats;
    try {
      stats = this.#stats();
    } catch {
      // A folder that is temporarily unreadable does not mean that its files are gone.
      return undefined;
    }
    const [database, wal, index] = stats;
    if (!database || database.ino !== this.#inodes[0]) {
      this.#problem = new Error(`${this.#path} was deleted or replaced while in use. Restart this process.`);
    } else if (!wal || !index || wal.ino !== this.#inodes[1] || index.ino !== this.#inodes[2]) {
      // If there is no new log and the database is unchanged, nobody has written since the log was deleted.
      if (!wal && database.mtimeNs === this.#modified) this.#saveLog();
      this.#preventCheckpoint(database.ino);
      this.#problem = lostLog(this.#path);
    } else {
      this.#modified = database.mtimeNs;
    }
    return this.#problem;
  }

  #stats(): (BigIntStats | undefined)[] {
    return [this.#path, this.walPath, `${this.#realPath}-shm`].map(stat);
  }

  /** The deleted log is still open here, and may be the only copy of messages whose sends have resolved. */
  #saveLog(): void {
    try {
      if (this.#connection?.isTransaction) this.#connection.exec("ROLLBACK");
      this.#connection?.exec("PRAGMA wal_checkpoint(PASSIVE)");
    } catch {
      // The caller reports the lost log either way.
    }
  }

  /**
   * Only the last connection to a file makes a checkpoint when it closes, and only if it may write. The driver
   * cannot switch that off, so a read-only connection is left open to be the last.
   */
  #preventCheckpoint(inode: bigint): void {
    if (this.#guard.condemned !== undefined) return;
    this.#guard.condemned = inode;
    try {
      this.#guard.connection.open();
      this.#guard.connection.exec("PRAGMA user_version");
    } catch {
      // The read may fail on the lost index. The lock is taken before that, and is kept.
    }
  }
}

function stat(path: string): BigIntStats | undefined {
  return statSync(path, { bigint: true, throwIfNoEntry: false });
}

function lostLog(path: string): Error {
  return new Error(
    `${path}-wal or ${path}-shm was deleted or replaced while in use. They are part of the database, ` +
      "so exclude them from any clean-up. Restart this process.",
  );
}
