import { batches } from "../../base/batches.js";
import { ConfigError } from "../../base/config-error.js";
import type { OutgoingRecord } from "../../records/record.js";
import type { SharedState } from "../capabilities.js";
import {
  type Consumer,
  type Depth,
  type LetterStore,
  type Receiver,
  RecordRefusedError,
  type Transport,
  type TransportOptions,
} from "../contract.js";
import { keepTrying } from "../keep-trying.js";
import { PostgresConsumer } from "./consumer.js";
import { Database } from "./database.js";
import { PostgresInspector } from "./inspector.js";
import { queueLetters } from "./letters.js";
import { BATCH, checkQueueName, recordSize, refusal, sendStatement } from "./rows.js";
import type { PostgresSettings } from "./settings.js";
import { PostgresState } from "./state.js";

type Options = TransportOptions & { readonly postgres?: PostgresSettings | undefined };

/** Checks the URL. It connects at the first call. */
export function openPostgres(url: string, options: Options): PostgresTransport {
  return new PostgresTransport(new Database(url, options.postgres), options);
}

export class PostgresTransport implements Transport {
  readonly database: Database;
  readonly inspector: PostgresInspector;
  readonly #options: TransportOptions;
  #consumers: PostgresConsumer[] = [];

  constructor(database: Database, options: TransportOptions) {
    this.database = database;
    this.inspector = new PostgresInspector(database);
    this.#options = options;
  }

  admission(): Promise<(record: OutgoingRecord) => string | undefined> {
    return Promise.resolve(refusal);
  }

  async send(queue: string, records: readonly OutgoingRecord[]): Promise<void> {
    const db = this.database;
    for (const record of records) {
      const reason = refusal(record);
      if (reason) throw new RecordRefusedError(reason);
    }
    for (const batch of batches(records, BATCH, recordSize)) {
      const { text, values } = sendStatement(db.schema, queue, batch);
      await db.query(text, values);
      db.notifications.notify(queue);
    }
  }

  async consume(queue: string, receiver: Receiver): Promise<Consumer> {
    const db = this.database;
    checkQueueName(queue);
    let tries = 0;
    const start = (): Promise<void> => (tries++, checkPrivileges(db));
    await keepTrying(
      receiver,
      "connection",
      receiver.stopping,
      start,
      (error) => error instanceof ConfigError,
    );
    const consumer = new PostgresConsumer(db, queue, receiver, this.#options, tries > 1);
    this.#consumers = [...this.#consumers.filter(({ ended }) => !ended), consumer];
    return consumer;
  }

  depth(queue: string): Promise<Depth> {
    return this.inspector.depth(queue);
  }

  letters(queue: string): LetterStore {
    return queueLetters(this.database, queue);
  }

  state(space: string): SharedState {
    return new PostgresState(this.database, space);
  }

  close(): Promise<void> {
    for (const consumer of this.#consumers.splice(0)) consumer.end();
    return this.database.close();
  }
}

const WORKER_TABLES = "{messages,cursors,ready,timers,claims,keys,idle_keys,unique_ids,letters,state}";

/** A missing grant must end start-up. Otherwise it would show only with the first retry or dead letter. */
async function checkPrivileges(db: Database): Promise<void> {
  const missing = await db.query<[string]>(
    `WITH own AS (SELECT oid FROM pg_namespace WHERE nspname = $1)
     SELECT relname::text FROM pg_class, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS privilege
     WHERE relnamespace IN (TABLE own) AND CASE
       WHEN relname = ANY ($2::name[]) THEN NOT has_table_privilege(oid, privilege)
       WHEN relname = 'flush' THEN NOT has_sequence_privilege(oid, 'UPDATE') END
     UNION SELECT proname::text FROM pg_proc
     WHERE pronamespace IN (TABLE own) AND proname = ANY ($3::name[]) AND NOT has_function_privilege(oid, 'EXECUTE')
     ORDER BY 1`,
    [db.address.schema, WORKER_TABLES, "{exchange,apply_request,read_messages,swap_state,apply_changes}"],
  );
  if (missing.length === 0) return;
  throw new ConfigError(
    `In the schema ${db.schema}, this role lacks privileges on ${missing.join(", ")}. ` +
      "`postroom migrate --print` lists the grants that it needs.",
  );
}
