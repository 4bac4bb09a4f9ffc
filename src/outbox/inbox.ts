import { setTimeout as sleep } from "node:timers/promises";
import { ConfigError } from "../base/config-error.js";
import { Fifo } from "../base/fifo.js";
import { NewerFormatError } from "../base/format-version.js";
import { ignore } from "../base/maybe-async.js";
import { type Database, dig, sqlState, statementError } from "../databases/adapter.js";
import { databaseOf } from "../databases/libraries.js";
import type { StepTransactions, TransactionWork } from "../dispatch/deps.js";
import { MustWait } from "../dispatch/waiting.js";
import { prune } from "../transports/postgres/maintenance.js";
import type { Outbox } from "./outbox.js";
import { type InboxSettings, StepTransaction } from "./step-transaction.js";

const ACTIVITY = "the transactions of steps";
const WAIT_MS = 1000;
/** Another transaction has the mark, or had it and has committed: lock time-out, serialization failure, deadlock. */
const CONTENDED = ["55P03", "40001", "40P01"];
/** A missing grant, function or schema. */
const SETUP_ERRORS = ["42501", "42883", "3F000"];
/** A wrong password, role or database name. */
const LOGIN_REFUSED = ["28P01", "28000", "3D000"];
/** How the server, Node, postgres.js, Prisma and pg each say that no connection can be had. */
const UNREACHABLE =
  /^(08|57P|53300|ECONN|ENOTFOUND|EAI_AGAIN|ETIMEDOUT|E\w+UNREACH|EPIPE|CONNECT|P10(01|02|17))|Connection terminated|encountered a connection error|timeout exceeded when trying to connect/;

function isAboutConnecting(error: unknown): boolean {
  const code = String(sqlState(error) ?? dig(error, "code") ?? dig(error, "cause", "code"));
  return LOGIN_REFUSED.includes(code) || UNREACHABLE.test(`${code} ${String(dig(error, "message"))}`);
}

/** The worker, as the inbox sees it. Neither of these throws. */
interface InboxHost {
  /** With no error, the activity works again. */
  trouble(activity: string, error?: unknown): void;
  fail(error: unknown): void;
}

/** An application's pool, and the steps that wait for a connection of it. */
class Pool {
  readonly database: Database;
  isVerified = false;
  readonly #waiting = new Fifo<() => void>();
  #free: number;

  /** One connection is left over. Otherwise steps that also query the pool itself would wait for each other. */
  constructor(database: Database) {
    this.database = database;
    this.#free = Math.max((database.poolSize ?? Infinity) - 1, 1);
  }

  /** Steps wait here and not in the pool, whose wait would time out. */
  acquire(): Promise<void> | undefined {
    return this.#free-- > 0 ? undefined : new Promise((resolve) => this.#waiting.push(resolve));
  }

  release(): void {
    this.#free++;
    this.#waiting.shift()?.();
  }
}

/** Runs one worker's steps in transactions, once for each message. */
export class Inbox implements StepTransactions {
  readonly #outbox: Outbox;
  readonly #settings: InboxSettings;
  readonly #host: InboxHost;
  readonly #pools = new Map<unknown, Pool>();
  #inTrouble = false;

  constructor(outbox: Outbox, settings: InboxSettings, host: InboxHost) {
    this.#outbox = outbox;
    this.#settings = settings;
    this.#host = host;
  }

  async run(work: TransactionWork): Promise<void> {
    const { database: token, step, runs } = work;
    const [first] = runs;
    if (!first) return;
    const { services, watchdog } = first.deps;
    const subject = `The database "${token.name}" (${token.site})`;
    let value = services.get(token, step.timeout, first.registry.provided);
    try {
      if (value instanceof Promise) value = await watchdog.watch(value, step.timeout, { abort: ignore });
    } catch (error) {
      // `create` may connect, as TypeORM's `initialize` does. Its other errors are the step's, as with a service.
      throw isAboutConnecting(error) ? this.#wait(error, subject) : error;
    }
    const pool = this.#pools.get(value) ?? this.#addPool(value, subject);
    const transaction = new StepTransaction(this.#outbox, this.#settings, work);
    await pool.acquire();
    const unverified = (): string | undefined => (pool.isVerified ? undefined : subject);
    try {
      if (runs.every(({ aborted }) => aborted)) throw new MustWait({ kind: "wait", delay: 0 });
      if (!pool.isVerified) await this.#outbox.ready();
      await transaction.run(pool.database, unverified());
    } catch (error) {
      throw transaction.isStepsFailure(error) ? error : this.#wait(error, unverified());
    } finally {
      pool.release();
      if (transaction.hasMarked) pool.isVerified = true;
      if (transaction.hasMarked && this.#inTrouble) this.#report(undefined);
    }
  }

  /** Deletes expired marks now and then, until `stopping` is aborted. */
  async keepPruning(stopping: AbortSignal): Promise<void> {
    const every = Math.min(Math.max(this.#settings.retention / 2, 1000), 60_000);
    while (!stopping.aborted) {
      // A failure is left for the next time: an expired mark counts as absent anyway.
      const isBehind = await prune(this.#outbox.db, "inbox", "expires < now()", []).catch(() => false);
      if (!isBehind) await sleep(every, undefined, { signal: stopping, ref: false }).catch(ignore);
    }
  }

  #addPool(value: unknown, subject: string): Pool {
    try {
      const pool = new Pool(databaseOf(value, subject));
      this.#pools.set(value, pool);
      return pool;
    } catch (error) {
      throw this.#wait(error);
    }
  }

  /**
   * An error that is not the step's own does not use up an attempt. One that retrying cannot fix stops the worker.
   * `unverified` names a database that has never worked. One that has worked may refuse a login for a while, as
   * when a password rotates.
   */
  #wait(error: unknown, unverified?: string): unknown {
    if (MustWait.waitIn(error)) return error;
    const state = sqlState(error) ?? "";
    if (error instanceof ConfigError || error instanceof NewerFormatError) {
      this.#host.fail(error);
    } else if (unverified !== undefined && LOGIN_REFUSED.includes(state)) {
      const { message } = statementError(`${unverified} cannot connect`, error);
      this.#host.fail(new ConfigError(`${message}. Check the connection settings of its pool.`));
    } else if (SETUP_ERRORS.includes(state)) {
      const { message } = statementError("A step's transaction cannot use postroom's tables", error);
      this.#host.fail(
        new ConfigError(`${message}. \`postroom migrate --print\` lists the tables and the grants.`),
      );
    } else if (!CONTENDED.includes(state)) {
      this.#report(statementError("The transaction could not be run", error));
    }
    return new MustWait({ kind: "wait", delay: state === "40001" ? 0 : WAIT_MS });
  }

  #report(error: Error | undefined): void {
    this.#inTrouble = error !== undefined;
    this.#host.trouble(ACTIVITY, error);
  }
}
