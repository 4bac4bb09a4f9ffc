import { batches } from "../../base/batches.js";
import { ConfigError } from "../../base/config-error.js";
import { byteLength, type OutgoingRecord } from "../../records/record.js";
import type { Inspector, SharedState } from "../capabilities.js";
import type { Consumer, Depth, LetterStore, Receiver, Transport, TransportOptions } from "../contract.js";
import { SqliteConsumer } from "./consumer.js";
import { Database, TRANSACTION_LIMITS } from "./database.js";
import { SqliteState, withoutRepeats } from "./expiring.js";
import { browse, queueNames } from "./inspector.js";
import { SqliteLetters } from "./letters.js";
import { databasePath } from "./location.js";
import { Queue } from "./queue.js";
import { announceArrival } from "./wake-up.js";

/** Escaped as JSON a record can grow sixfold, and its dead letter must still fit in a string. */
const MAX_RECORD_BYTES = 64 * 2 ** 20;

/** Opens the file that `sqlite:PATH` names, and makes it and its folder if need be. */
export function openSqlite(url: string, options: TransportOptions): Transport {
  return new SqliteTransport(new Database(databasePath(url)), options);
}

class SqliteTransport implements Transport {
  readonly inspector: Inspector = {
    queues: () => queueNames(this.#db),
    browse: (name) => browse(this.#db, this.#queue(name).name),
  };
  readonly #db: Database;
  readonly #options: TransportOptions;
  #consumers: SqliteConsumer[] = [];

  constructor(db: Database, options: TransportOptions) {
    this.#db = db;
    this.#options = options;
  }

  admission(): Promise<(record: OutgoingRecord) => string | undefined> {
    return Promise.resolve(refusal);
  }

  async send(name: string, records: readonly OutgoingRecord[]): Promise<void> {
    const queue = this.#queue(name);
    for (const batch of batches(records, TRANSACTION_LIMITS, ({ body }) => body?.length ?? 0)) {
      await this.#db.write(() => queue.append(withoutRepeats(this.#db, name, batch)));
      announceArrival(this.#db, name);
    }
  }

  /** Does not wait if the file is locked. The consumer reports that and keeps trying. */
  consume(name: string, receiver: Receiver): Promise<Consumer> {
    return Promise.resolve().then(() => {
      this.#db.checkWritable();
      const consumer = new SqliteConsumer(this.#db, this.#queue(name), receiver, this.#options);
      this.#consumers = [...this.#consumers.filter(({ ended }) => !ended), consumer];
      return consumer;
    });
  }

  depth(name: string): Promise<Depth> {
    return this.#db.read(() => this.#queue(name).depth(Date.now()));
  }

  letters(name: string): LetterStore {
    return new SqliteLetters(this.#db, this.#queue(name));
  }

  state(space: string): SharedState {
    return new SqliteState(this.#db, space);
  }

  close(): Promise<void> {
    for (const consumer of this.#consumers.splice(0)) consumer.end();
    this.#db.close();
    return Promise.resolve();
  }

  #queue(name: string): Queue {
    if (name.includes("\0")) {
      throw new ConfigError(`The queue name ${JSON.stringify(name)} holds a NUL character. Leave that out.`);
    }
    return new Queue(this.#db, name);
  }
}

function refusal({ body, key, headers }: OutgoingRecord): string | undefined {
  let bytes = byteLength(body) + byteLength(key);
  for (const [name, value] of headers) bytes += byteLength(name) + byteLength(value);
  if (bytes <= MAX_RECORD_BYTES) return undefined;
  return `The record has ${bytes} bytes, and SQLite takes up to ${MAX_RECORD_BYTES}. Store the data elsewhere and send a reference to it.`;
}
