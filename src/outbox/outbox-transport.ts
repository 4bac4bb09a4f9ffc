import { ConfigError } from "../base/config-error.js";
import type { OutgoingRecord } from "../records/record.js";
import type { Inspector, SharedState, WaitingMessage } from "../transports/capabilities.js";
import {
  type Consumer,
  type Depth,
  type LetterStore,
  type Receiver,
  RecordRefusedError,
  type Transport,
} from "../transports/contract.js";
import type { Destination } from "./destination.js";
import type { Outbox } from "./outbox.js";
import { readPage, rowName } from "./rows.js";

/**
 * A broker and its outbox as one transport. Operators see the outbox's rows and dead letters with the broker's.
 * For Kafka the outbox also takes what has a delay or is `unique`.
 */
export class OutboxTransport implements Transport {
  readonly inspector?: Inspector;
  readonly state?: (space: string) => SharedState;
  readonly #broker: Transport;
  readonly #outbox: Outbox;
  readonly #destination: Destination;

  constructor(broker: Transport, outbox: Outbox, destination: Destination) {
    this.#broker = broker;
    this.#outbox = outbox;
    this.#destination = destination;
    if (broker.state) this.state = broker.state.bind(broker);
    if (broker.inspector) this.inspector = this.#inspector(broker.inspector);
  }

  async admission(queue: string): Promise<(record: OutgoingRecord) => string | undefined> {
    const admit = await this.#broker.admission(queue);
    return (record) =>
      admit(this.#needsOutbox(record) ? { ...record, delay: undefined, unique: undefined } : record);
  }

  async send(queue: string, records: readonly OutgoingRecord[]): Promise<void> {
    if (!records.some((record) => this.#needsOutbox(record))) return this.#broker.send(queue, records);
    await this.#outbox.store(
      queue,
      records.filter((record) => this.#needsOutbox(record)),
    );
    const direct = [...records.entries()].filter(([, record]) => !this.#needsOutbox(record));
    if (direct.length === 0) return;
    await this.#broker
      .send(
        queue,
        direct.map(([, record]) => record),
      )
      .catch((error: unknown) => {
        if (!(error instanceof RecordRefusedError) || !error.refused) throw error;
        const refused = new Map(Array.from(error.refused, ([at, reason]) => [direct[at]?.[0] ?? at, reason]));
        throw Object.assign(error, { refused });
      });
  }

  consume(queue: string, receiver: Receiver): Promise<Consumer> {
    return this.#broker.consume(queue, receiver);
  }

  /** Rows that are not due count as delayed messages of the queue. Due ones are the outbox's backlog. */
  async depth(queue: string): Promise<Depth> {
    const { db } = this.#outbox;
    const count = (table: string): string =>
      `(SELECT count(*) FROM ${db.schema}.${table} WHERE destination = $1 AND queue = $2 AND due_at > now())`;
    const [depth, rows] = await Promise.all([
      this.#broker.depth(queue),
      db.query(`SELECT ${count("outbox")} + ${count("outbox_delayed")}`, [this.#destination.name, queue]),
    ]);
    const held = Number(rows[0]?.[0]);
    return held > 0
      ? { ...depth, waiting: depth.waiting + held, delayed: (depth.delayed ?? 0) + held }
      : depth;
  }

  letters(queue: string): LetterStore {
    const rejected = this.#outbox.letters(queue);
    if (this.#destination.refusal(queue) === undefined)
      return bothStores(this.#broker.letters(queue), rejected);
    // The broker can have no such queue, but a send in a transaction may have named it.
    const add = (): Promise<number> =>
      Promise.reject(new ConfigError(this.#destination.refusal(queue) ?? ""));
    return Object.assign(rejected, { add });
  }

  /** The room closes the broker and the outbox, either of which it may have opened alone. */
  close(): Promise<void> {
    return Promise.resolve();
  }

  #needsOutbox({ delay, unique }: OutgoingRecord): boolean {
    return !this.#destination.hasTimers && (Boolean(delay) || unique !== undefined);
  }

  #inspector(broker: Inspector): Inspector {
    const { db } = this.#outbox;
    const names = (table: string): string => `SELECT queue FROM ${db.schema}.${table} WHERE destination = $1`;
    return {
      ...(broker.workers && { workers: broker.workers.bind(broker) }),
      ...(broker.importFailedJobs && { importFailedJobs: broker.importFailedJobs.bind(broker) }),
      queues: async () => {
        const sql = ["outbox", "outbox_delayed", "letters"].map(names).join(" UNION ");
        const [known, rows] = await Promise.all([
          broker.queues(),
          db.query<[string]>(sql, [this.#destination.name]),
        ]);
        const possible = rows.flat().filter((queue) => this.#destination.refusal(queue) === undefined);
        return [...new Set([...known, ...possible])];
      },
      browse: (queue) => this.#browse(broker, queue),
    };
  }

  async *#browse(broker: Inspector, queue: string): AsyncGenerator<readonly WaitingMessage[]> {
    yield* broker.browse(queue);
    const { db } = this.#outbox;
    const identity = await db.ready();
    const owner = [this.#destination.name, queue];
    for (const [table, columns] of [
      ["outbox", "*"],
      ["outbox_delayed", "*, timestamptz 'epoch' AS sent_at, NULL::float8 AS unique_ms"],
    ] as const) {
      const own = `FROM ${db.schema}.${table} WHERE destination = $1 AND queue = $2`;
      const [[end] = []] = await db.query(`SELECT max(id) ${own}`, owner);
      for (let after: number | undefined = 0; end && after !== undefined;) {
        const source = `SELECT ctid, ${columns} ${own} AND id > $3 AND id <= $4 ORDER BY id`;
        const { rows, now, isFull } = await readPage(db, source, [...owner, after, end]);
        after = isFull ? rows.at(-1)?.id : undefined;
        if (rows.length === 0) continue;
        yield rows.map((row) => {
          const dueAt = row.dueAt !== undefined && row.dueAt > now ? Math.ceil(row.dueAt) : undefined;
          const state = dueAt === undefined ? "waiting" : "delayed";
          return { record: row.record, nativeId: rowName(identity, row), progress: undefined, state, dueAt };
        });
      }
    }
  }
}

/** A dead letter is in one of the two, and each store ignores the ids that it does not have. */
function bothStores(broker: LetterStore, rejected: LetterStore): LetterStore {
  return {
    count: async () => (await broker.count()) + (await rejected.count()),
    async *scan() {
      yield* broker.scan();
      yield* rejected.scan();
    },
    get: async (ids) => [...(await broker.get(ids)), ...(await rejected.get(ids))],
    async add(letters) {
      const known = new Set((await rejected.get(letters.map(({ id }) => id))).map(({ id }) => id));
      return broker.add(letters.filter(({ id }) => !known.has(id)));
    },
    remove: async (ids) => (await broker.remove(ids)) + (await rejected.remove(ids)),
    replay: async (moves) => (await broker.replay(moves)) + (await rejected.replay(moves)),
  };
}
