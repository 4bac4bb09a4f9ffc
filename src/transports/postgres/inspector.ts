import type { Inspector, WaitingMessage } from "../capabilities.js";
import type { Depth } from "../contract.js";
import type { Database } from "./database.js";
import { checkQueueName, sqlArray } from "./rows.js";
import { nativeId, parseMessages } from "./stored-messages.js";

const PAGE_ROWS = 1000;

type StateRow = [id: string, state: WaitingMessage["state"], dueAt: string | null];

/** Reads that take no lock and change nothing. */
export class PostgresInspector implements Inspector {
  readonly #db: Database;

  constructor(db: Database) {
    this.#db = db;
  }

  /** Counts the queue's rows, since a counter would make senders wait for each other. */
  async depth(queue: string): Promise<Depth> {
    const [[waiting, delayed, oldestAgeMs, active] = []] = await this.#db.query(
      `SELECT count(*), count(*) FILTER (WHERE greatest(due_at, retry_at) > now()),
         date_part('epoch', now() - min(coalesce(due_at, sent_at)) FILTER (WHERE due_at IS NULL OR due_at <= now())) * 1000,
         (SELECT sum(count) FROM unnest((${this.#fromCursor("held")})) AS count)
       FROM ${this.#db.schema}.messages WHERE queue = $1`,
      [checkQueueName(queue)],
    );
    return {
      waiting: Number(waiting),
      active: Number(active),
      delayed: Number(delayed),
      ...(oldestAgeMs !== null && { oldestAgeMs: Math.max(0, Math.round(Number(oldestAgeMs))) }),
    };
  }

  /** Steps from one name to the next in each index, so that no backlog is scanned. */
  async queues(): Promise<string[]> {
    const tables = { messages: "true", cursors: "true", letters: "destination = ''" };
    const lists = Object.entries(tables).map(([table, own]) => {
      const first = `SELECT min(queue) FROM ${this.#db.schema}.${table} WHERE ${own}`;
      return `(WITH RECURSIVE names (name) AS (
        ${first} UNION ALL SELECT (${first} AND queue > name) FROM names WHERE name IS NOT NULL
      ) SELECT name FROM names WHERE name IS NOT NULL)`;
    });
    return (await this.#db.query<[string]>(lists.join(" UNION "))).map(([name]) => name);
  }

  async *browse(queue: string): AsyncGenerator<readonly WaitingMessage[]> {
    const db = this.#db;
    const identity = await db.ready();
    const [[end] = []] = await db.query(`SELECT max(id) FROM ${db.schema}.messages WHERE queue = $1`, [
      checkQueueName(queue),
    ]);
    for (let after = 0; end;) {
      const rows = await this.#states(queue, after, end);
      if (rows.length === 0) return;
      const states = new Map(rows.map((row) => [Number(row[0]), row]));
      const ids = sqlArray([...states.keys()]);
      const [[hex = null] = []] = await db.query(`SELECT ${db.schema}.read_messages($1, $2)`, [queue, ids]);
      const batch: WaitingMessage[] = [];
      for (const [id, message] of parseMessages(hex)) {
        if (!message) continue;
        const [, state = "waiting", due] = states.get(id) ?? [];
        const { record, progress } = message;
        const dueAt = state === "delayed" || state === "retrying" ? Math.round(Number(due)) : undefined;
        batch.push({ record, progress, state, dueAt, nativeId: nativeId(identity, id, message) });
        after = id;
      }
      if (batch.length > 0) yield batch;
      else after = Number(rows.at(-1)?.[0]);
    }
  }

  #states(queue: string, after: number, end: string): Promise<StateRow[]> {
    const { schema } = this.#db;
    return this.#db.query<StateRow>(
      `SELECT id, CASE
           WHEN id IN (
             SELECT unnest(ids) FROM ${schema}.claims WHERE holder = ANY ((${this.#fromCursor("holders")})::bigint[])
           ) THEN 'active'
           WHEN retry_at > now() THEN 'retrying' WHEN due_at > now() THEN 'delayed' ELSE 'waiting' END,
         date_part('epoch', greatest(due_at, retry_at)) * 1000
       FROM ${schema}.messages WHERE queue = $1 AND id > $2 AND id <= $3 ORDER BY id LIMIT ${PAGE_ROWS}`,
      [queue, after, end],
    );
  }

  #fromCursor(column: string): string {
    return `SELECT ${column} FROM ${this.#db.schema}.cursors WHERE queue = $1 ORDER BY version DESC LIMIT 1`;
  }
}
