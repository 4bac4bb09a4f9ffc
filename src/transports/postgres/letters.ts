import { batches } from "../../base/batches.js";
import { stringifyLarge } from "../../records/large-json.js";
import { type Letter, parseLetter } from "../../records/letter.js";
import type { QueueRecord } from "../../records/record.js";
import type { LetterStore } from "../contract.js";
import type { Session } from "./connections.js";
import type { Database } from "./database.js";
import { sqlStateOf } from "./explain-error.js";
import { BATCH, checkQueueName, hashOf, insertMany, packPairs, recordSize, sqlArray } from "./rows.js";
import { insertLetters } from "./sql/letters.js";

/** Whose dead letters these are, and where a replay puts them. */
export interface LetterScope {
  readonly queue: string;
  /** Empty for a PostgreSQL queue. For an outbox, the name of its broker. */
  readonly destination: string;
  /** Called after a replay has committed. */
  requeued(): void;
}

/** A larger page survives V8's young generation, so memory would grow with body size. */
const PAGE = { count: 1024, bytes: 2 ** 19 };
/** In hex, the largest dead letters would not fit in the heap, so a large one is read in pieces. */
const PIECE_BYTES = 2 ** 24;
const NOT_UTF8 = "22021";

type LetterRow = [position: string, id: string, size: string, text: string | null, hex: string | null];

export function queueLetters(db: Database, queue: string): PostgresLetters {
  return new PostgresLetters(db, {
    queue,
    destination: "",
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
    for (const batch of batches(ids, BATCH)) {
      const sql = `WITH ${this.#removing("$1")} SELECT count(*) FROM removed`;
      removed += Number((await this.#db.query(sql, [this.#hashes(batch)]))[0]?.[0]);
    }
    return removed;
  }

  /** Each batch is one statement, so a process that freezes holds no lock. */
  async replay(
    moves: readonly { readonly letterId: string; readonly record: QueueRecord }[],
  ): Promise<number> {
    const { queue, destination } = this.#home;
    const seen = new Set<string>();
    const distinct = moves.filter(({ letterId }) => !seen.has(letterId) && seen.add(letterId));
    let moved = 0;
    for (const batch of batches(distinct, BATCH, ({ record }) => recordSize(record))) {
      const records = batch.map(({ record }) => ({ queue, record }));
      const { text, values } = insertMany(this.#db.schema, records, destination || undefined);
      const hashes = `$${values.length + 1}`;
      // IS TRUE keeps the planner from making a join of it, which could change the order of the records.
      const [[count] = []] = await this.#db.query(
        `WITH ${this.#removing(hashes)}, added AS (
           ${text} WHERE ((${hashes}::uuid[])[r.n] IN (TABLE removed)) IS TRUE
         ) SELECT count(*) FROM removed`,
        [...values, this.#hashes(batch.map(({ letterId }) => letterId))],
      );
      moved += Number(count);
      this.#home.requeued();
    }
    return moved;
  }

  /** The parameters with which `insertLetters` stores these dead letters. */
  values(letters: readonly Letter[]): [Buffer, string, string, string, string] {
    const [bytes, ...places] = packPairs(
      letters.map((letter) => [JSON.stringify(letter.id), stringifyLarge(letter)]),
    );
    return [bytes, this.#hashes(letters.map(({ id }) => id)), ...places];
  }

  /**
   * The WITH query `removed`, which deletes the dead letters with these hashes and gives those that were there.
   * Locking in one order keeps two replays from a deadlock.
   */
  #removing(hashes: string): string {
    return `removed AS (
      DELETE FROM ${this.#table} WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM ${this.#table} WHERE hash = ANY (${hashes}::uuid[]) ORDER BY hash FOR UPDATE
      )) RETURNING hash
    )`;
  }

  async #read(where: string, values: readonly unknown[]): Promise<{ position: number; letter: Letter }[]> {
    const fits = `octet_length(json) <= ${PAGE.bytes}`;
    const select = (asText: string): Promise<LetterRow[]> =>
      this.#db.query(
        `SELECT position, encode(id, 'hex'), octet_length(json),
           CASE WHEN ${fits} AND ${asText} THEN convert_from(json, 'UTF8') END,
           CASE WHEN ${fits} AND NOT ${asText} THEN encode(json, 'hex') END
         FROM ${this.#table} WHERE ${where} ORDER BY position`,
        values,
      );
    // Text is half as long as hex, but a dead letter that someone has damaged may not be valid text.
    const rows = await select("(SELECT getdatabaseencoding() = 'UTF8')").catch((error: unknown) => {
      if (sqlStateOf(error) !== NOT_UTF8) throw error;
      return select("false");
    });
    const found = [];
    for (const [position, id, size, text, hex] of rows) {
      const json =
        text ?? (hex === null ? await this.#readLarge(position, Number(size)) : Buffer.from(hex, "hex"));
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

  #hashes(ids: readonly string[]): string {
    return sqlArray(ids.map((id) => hashOf(...this.#owner, id)));
  }
}
