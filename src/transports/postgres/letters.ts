import { batches } from "../../base/batches.js";
import { stringifyLarge } from "../../records/large-json.js";
import { type Letter, parseLetter } from "../../records/letter.js";
import type { QueueRecord } from "../../records/record.js";
import type { LetterStore } from "../contract.js";
import type { Session, Statement } from "./connections.js";
import type { Database } from "./database.js";
import { BATCH, checkQueueName, hashOf, packPairs, recordSize, sendStatement, sqlArray } from "./rows.js";
import { insertLetters } from "./sql/letters.js";

/** Whose dead letters these are, and where a replay puts them. */
export interface LetterScope {
  readonly queue: string;
  /** Empty for a PostgreSQL queue. For an outbox, the name of its broker. */
  readonly destination: string;
  /** Stores replayed records, in the transaction that removes their dead letters. */
  requeue(records: readonly QueueRecord[]): Statement;
  /** Called after that transaction has committed. */
  requeued(): void;
}

/** A larger page survives V8's young generation, so memory would grow with body size. */
const PAGE = { count: 1024, bytes: 2 ** 19 };
/** In hex, the largest dead letters would not fit in the heap, so a large one is read in pieces. */
const PIECE_BYTES = 2 ** 24;

export function queueLetters(db: Database, queue: string): PostgresLetters {
  return new PostgresLetters(db, {
    queue,
    destination: "",
    requeue: (records) => sendStatement(db.schema, queue, records),
    requeued: () => db.notifications.notify(queue),
  });
}

export function letterSize(letter: Letter): number {
  return (letter.body ?? letter.bodyBase64 ?? "").length + (letter.originalBody?.length ?? 0) + 1000;
}

export class PostgresLetters implements LetterStore {
  readonly #db: Database;
  readonly #home: LetterScope;
  readonly #table: string;
  readonly #owner: readonly [destination: string, queue: string];

  constructor(db: Database, home: LetterScope) {
    this.#db = db;
    this.#home = home;
    this.#table = `${db.schema}.letters`;
    this.#owner = [home.destination, checkQueueName(home.queue)];
  }

  async count(): Promise<number> {
    const sql = `SELECT count(*) FROM ${this.#table} WHERE destination = $1 AND queue = $2`;
    return Number((await this.#db.query(sql, this.#owner))[0]?.[0]);
  }

  /** No transaction stays open between batches, because it would block VACUUM. */
  async *scan(): AsyncGenerator<readonly Letter[]> {
    const own = `FROM ${this.#table} WHERE destination = $1 AND queue = $2`;
    const end = (await this.#db.query(`SELECT max(position) ${own}`, this.#owner))[0]?.[0];
    const sizes = `SELECT position, octet_length(json) ${own} AND position > $3 AND position <= $4
      ORDER BY position LIMIT ${PAGE.count}`;
    for (let after = "0"; end && after !== end;) {
      const places = await this.#db.query<[string, string]>(sizes, [...this.#owner, after, end]);
      for (const page of batches(places, PAGE, ([, size]) => Number(size))) {
        const range = [...this.#owner, page[0]?.[0], page.at(-1)?.[0]];
        const found = await this.#read(
          "destination = $1 AND queue = $2 AND position BETWEEN $3 AND $4",
          range,
        );
        if (found.length > 0) yield found.map(({ letter }) => letter);
      }
      after = places.at(-1)?.[0] ?? end;
    }
  }

  async get(ids: readonly string[]): Promise<Letter[]> {
    const found = [];
    for (const batch of batches(new Set(ids), BATCH)) {
      found.push(...(await this.#read("hash = ANY ($1::uuid[])", [this.#hashes(batch)])));
    }
    return found.sort((a, b) => a.position - b.position).map(({ letter }) => letter);
  }

  /** With a `session`, the dead letters are stored in its transaction. */
  async add(letters: readonly Letter[], session: Session = this.#db): Promise<number> {
    const parameters = ["$1", "$2", "$3::bytea", "$4::uuid[]", "$5::int[]", "$6::int[]", "$7::int[]"];
    const sql = `${insertLetters(this.#db.schema, ...parameters)} RETURNING 1`;
    let added = 0;
    for (const batch of batches(letters, BATCH, letterSize)) {
      added += (await session.query(sql, [...this.#owner, ...this.values(batch)])).length;
    }
    return added;
  }

  async remove(ids: readonly string[]): Promise<number> {
    let removed = 0;
    for (const batch of batches(ids, BATCH)) removed += (await this.#delete(this.#db, batch)).size;
    return removed;
  }

  async replay(
    moves: readonly { readonly letterId: string; readonly record: QueueRecord }[],
  ): Promise<number> {
    let moved = 0;
    for (const batch of batches(moves, BATCH, ({ record }) => recordSize(record))) {
      moved += await this.#db.transaction(async (session) => {
        const deleted = await this.#delete(
          session,
          batch.map(({ letterId }) => letterId),
        );
        const records = batch
          .filter(({ letterId }) => deleted.delete(this.#hash(letterId)))
          .map(({ record }) => record);
        if (records.length === 0) return 0;
        const { text, values } = this.#home.requeue(records);
        await session.query(text, values);
        return records.length;
      });
      this.#home.requeued();
    }
    return moved;
  }

  /** The parameters with which `insertLetters` stores these letters. */
  values(letters: readonly Letter[]): [Buffer, string, string, string, string] {
    const [bytes, ...places] = packPairs(
      letters.map((letter) => [JSON.stringify(letter.id), stringifyLarge(letter)]),
    );
    return [bytes, this.#hashes(letters.map(({ id }) => id)), ...places];
  }

  /** Returns the hashes of those that were there. Locking in one order keeps two replays from a deadlock. */
  async #delete(session: Session, ids: readonly string[]): Promise<Set<string>> {
    const rows = await session.query<[string]>(
      `DELETE FROM ${this.#table} WHERE hash = ANY (ARRAY(
         SELECT hash FROM ${this.#table} WHERE hash = ANY ($1::uuid[]) ORDER BY hash FOR UPDATE
       )) RETURNING replace(hash::text, '-', '')`,
      [this.#hashes(ids)],
    );
    return new Set(rows.map(([hash]) => hash));
  }

  async #read(where: string, values: readonly unknown[]): Promise<{ position: number; letter: Letter }[]> {
    const rows = await this.#db.query<[position: string, id: string, size: string, hex: string | null]>(
      `SELECT position, encode(id, 'hex'), octet_length(json),
         CASE WHEN octet_length(json) <= ${PAGE.bytes} THEN encode(json, 'hex') END
       FROM ${this.#table} WHERE ${where} ORDER BY position`,
      values,
    );
    const found = [];
    for (const [position, id, size, hex] of rows) {
      const json = hex === null ? await this.#readLarge(position, Number(size)) : Buffer.from(hex, "hex");
      if (json === undefined) continue;
      const place = { id: JSON.parse(Buffer.from(id, "hex").toString()) as string, queue: this.#home.queue };
      found.push({ position: Number(position), letter: parseLetter(json, place) });
    }
    return found;
  }

  /** Undefined if the dead letter was removed meanwhile. */
  async #readLarge(position: string, size: number): Promise<Buffer | undefined> {
    const sql = `SELECT encode(substr(json, $4::int, ${PIECE_BYTES}), 'hex') FROM ${this.#table}
      WHERE destination = $1 AND queue = $2 AND position = $3`;
    const json = Buffer.alloc(size);
    for (let at = 0; at < size; at += PIECE_BYTES) {
      const [row] = await this.#db.query<[string]>(sql, [...this.#owner, position, at + 1]);
      if (row === undefined) return undefined;
      json.write(row[0], at, "hex");
    }
    return json;
  }

  #hash(id: string): string {
    return hashOf(...this.#owner, id);
  }

  #hashes(ids: readonly string[]): string {
    return sqlArray(ids.map((id) => this.#hash(id)));
  }
}
