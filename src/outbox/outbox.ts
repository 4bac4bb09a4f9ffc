import { batches } from "../base/batches.js";
import { ConfigError } from "../base/config-error.js";
import { ignore } from "../base/maybe-async.js";
import { type Parameter, type Row, type Session, sqlState, statementError } from "../databases/adapter.js";
import { sessionOf } from "../databases/libraries.js";
import type { OutgoingRecord } from "../records/record.js";
import type { SendTarget } from "../sending/sender.js";
import type { RedisSettings } from "../transports/bullmq/address.js";
import type { SharedState } from "../transports/capabilities.js";
import type { Statement } from "../transports/postgres/connections.js";
import { Database } from "../transports/postgres/database.js";
import { PostgresLetters } from "../transports/postgres/letters.js";
import {
  BATCH,
  checkQueueName,
  insertOne,
  insertStatement,
  type QueuedRecord,
  recordSize,
  refusal,
} from "../transports/postgres/rows.js";
import type { PostgresSettings } from "../transports/postgres/settings.js";
import { PostgresState } from "../transports/postgres/state.js";
import { CommitWatch } from "./commit-watch.js";
import { type Destination, destinationOf } from "./destination.js";
import { type Backlog, readBacklogs } from "./rows.js";

const IDENTITY =
  "(SELECT system_identifier FROM pg_control_system())::text || '/' || current_database()::text";

/**
 * A send is at most two statements. This one notes the transaction's id in a setting that ends with the transaction, and
 * the insert stores its rows only if the setting is still there. On a connection with no transaction, or after a
 * rollback in between, it is gone.
 */
const BEGIN_SEND = "SELECT set_config('postroom.open', pg_current_xact_id()::text, true) AS xid";
const STILL_OPEN = "current_setting('postroom.open', true)";

/**
 * PostgreSQL ends a transaction of a relay or a step after this long with no statement, so that a frozen process
 * cannot keep its locks. A process that is alive sends one every `KEEP_ALIVE_MS`.
 */
export const silenceMs = (lease: number): number => Math.ceil(Math.max(lease, 5000));
export const KEEP_ALIVE_MS = 1000;

/** What the status of a queue gains with an outbox. */
export interface OutboxStatus {
  readonly outbox: number;
  readonly outboxLagMs?: number;
  readonly otherDestinations?: readonly Omit<Backlog, "queue">[];
}

/** The outbox at `url` of the broker at `brokerUrl`. It connects at the first call, and never to the broker. */
export function openOutbox(
  url: string,
  brokerUrl: string,
  settings: { readonly postgres?: PostgresSettings | undefined; readonly redis?: RedisSettings | undefined },
): Outbox {
  const db = new Database(url, settings.postgres);
  return new Outbox(db, destinationOf(brokerUrl, settings.redis, db.address.parameters.get("destination")));
}

/** Stores messages in an application's transaction: for a relay to move, or straight on a PostgreSQL queue. */
export class Outbox {
  readonly db: Database;
  /** Undefined if the queues are in this database, so that there is nothing to relay. */
  readonly destination: Destination | undefined;
  readonly #commits: CommitWatch;
  /** Connections that are known to lead to this database. */
  readonly #checked = new WeakSet<object>();
  #identity: Promise<string> | undefined;

  constructor(db: Database, destination?: Destination) {
    this.db = db;
    this.destination = destination;
    this.#commits = new CommitWatch(db);
  }

  /** What is notified when there are new rows for `queue`. A relay serves all queues of its destination. */
  topic(queue: string): string {
    return this.destination ? `outbox ${this.destination.name}` : queue;
  }

  /** Throws a ConfigError if `transaction` is plainly not an open one. */
  within(transaction: unknown): SendTarget {
    const session = sessionOf(transaction);
    return {
      admission: (queue) => Promise.resolve().then(() => (checkQueueName(queue), refusal)),
      send: (queue, records) => this.#send(session, queue, records),
    };
  }

  /** Stores records for the relay, in a transaction of their own. */
  async store(queue: string, records: readonly OutgoingRecord[]): Promise<void> {
    for (const batch of batches(records, BATCH, recordSize)) {
      const { text, values } = this.#statement(batch.map((record) => ({ queue, record })));
      await this.db.query(text, values);
      this.db.notifications.notify(this.topic(queue));
    }
  }

  /** Stores the messages only if `xidSql` gives `xid`, and says whether it did. */
  async insert(
    session: Session,
    messages: readonly QueuedRecord[],
    xidSql: string,
    xid: string,
  ): Promise<boolean> {
    for (const batch of batches(messages, BATCH, ({ record }) => recordSize(record))) {
      const { text, values } = this.#statement(batch);
      const insert = `${text} WHERE ${xidSql} = $${values.length + 1}::text RETURNING 'yes'::text AS stored`;
      const sql = batch.length === 1 ? insert : `WITH inserted AS (${insert}) SELECT * FROM inserted LIMIT 1`;
      if ((await session.run(sql, [...(values as Parameter[]), xid])).length === 0) return false;
    }
    return true;
  }

  /**
   * Runs `select` in `session`, and in the same statement checks that it is in this database. `subject` names
   * the session in the ConfigError. It first makes sure that the tables are there.
   */
  async verify(session: Session, subject: string, select = "SELECT 'x'::text AS x"): Promise<Row> {
    const own = await this.ready();
    const [row = {}] = await session.run(`${select}, ${IDENTITY} AS db`, []);
    if (row.db === own) return row;
    // The server may have been replaced, as by an upgrade.
    this.#identity = undefined;
    if (row.db === (await this.ready())) return row;
    const [theirs, ours] = [row.db ?? "", own].map((identity) => identity.replace(/^.*?\//, ""));
    const option = this.destination ? "outbox" : "url";
    throw new ConfigError(
      `${subject} is in the database "${theirs ?? ""}"${theirs === ours ? " of another server" : ""}, but ` +
        `${option} names the database "${ours ?? ""}". Both must be in one database to commit together.`,
    );
  }

  /** Resolves with the database's unique identity, once the tables are ready for use. */
  ready(): Promise<string> {
    return (this.#identity ??= this.db.query<[string]>(`SELECT ${IDENTITY}`).then(
      (rows) => rows[0]?.[0] ?? "",
      (error: unknown) => {
        this.#identity = undefined;
        throw error;
      },
    ));
  }

  /** The messages that the broker refused. A replay puts them back in the outbox. */
  letters(queue: string): PostgresLetters {
    return new PostgresLetters(this.db, {
      queue,
      destination: this.destination?.name ?? "",
      requeued: () => this.db.notifications.notify(this.topic(queue)),
    });
  }

  async status(queue: string): Promise<OutboxStatus> {
    const backlogs = await readBacklogs(this.db, queue);
    const own = backlogs.find(({ destination }) => destination === this.destination?.name);
    const others = backlogs.flatMap(({ destination, rows, lagMs }) =>
      destination === own?.destination ? [] : { destination, rows, lagMs },
    );
    return {
      outbox: own?.rows ?? 0,
      ...(own && { outboxLagMs: own.lagMs }),
      ...(others.length > 0 && { otherDestinations: others }),
    };
  }

  /** For a broker that has no shared state of its own. */
  state(space: string): SharedState {
    return new PostgresState(this.db, JSON.stringify([this.destination?.name, space]));
  }

  /** A database that the transport owns is left open. */
  async close(): Promise<void> {
    await this.#commits.close();
    if (this.destination) await this.db.close();
  }

  async #send(session: Session, queue: string, records: readonly OutgoingRecord[]): Promise<void> {
    const explained: Session = {
      run: (text, values) => session.run(text, values).catch((error: unknown) => this.#explain(error)),
    };
    const messages = records.map((record) => ({ queue, record }));
    const { connection } = session;
    const isKnown = connection !== undefined && this.#checked.has(connection);
    // Where the driver knows that a transaction is open, the INSERT is the only statement.
    const only = messages.length === 1 ? messages[0] : undefined;
    if (isKnown && only && session.isInTransaction?.()) {
      const { text, values } = insertOne(this.db.schema, only, this.destination?.name, "VALUES");
      await explained.run(text, values as Parameter[]);
      this.#commits.addSession(session, this.topic(queue));
      return;
    }
    const { xid } = isKnown
      ? ((await explained.run(BEGIN_SEND, []))[0] ?? {})
      : await this.verify(explained, "The transaction", BEGIN_SEND);
    if (connection) this.#checked.add(connection);
    if (!xid || !(await this.insert(explained, messages, STILL_OPEN, xid))) {
      throw new ConfigError(
        "The transaction option is a connection with no open transaction, or a transaction that has ended, so " +
          "nothing was sent. Begin the transaction first, and await the send before it commits.",
      );
    }
    this.#commits.add(xid, this.topic(queue));
  }

  #explain(error: unknown): never {
    const state = sqlState(error);
    const failure = statementError("The message could not be stored in the transaction", error);
    // Each library has its own words for a transaction that is over.
    if (
      state === undefined &&
      /(transaction|reserved).*(ended|complete|closed|committed|rolled|expired)/i.test(failure.message)
    ) {
      throw new ConfigError(
        "The transaction has ended, so nothing was sent. Await the send before it commits.",
      );
    }
    if (state === "42501")
      failure.message += ". `postroom migrate --print` lists the grants that the role needs.";
    // The schema was dropped, so it is made again for the next send.
    if (state === "42P01" || state === "3F000") this.db.checkAgain().catch(ignore);
    throw failure;
  }

  #statement(messages: readonly QueuedRecord[]): Statement {
    return insertStatement(this.db.schema, messages, this.destination?.name);
  }
}
