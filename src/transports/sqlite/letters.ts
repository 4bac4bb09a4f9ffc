import { batches } from "../../base/batches.js";
import { stringifyLarge } from "../../records/large-json.js";
import { DAMAGED_CAUSE, type Letter, parseLetter } from "../../records/letter.js";
import { byteLength, type Bytes, LONG_TEXT, type QueueRecord, toText } from "../../records/record.js";
import type { LetterStore } from "../contract.js";
import { storable } from "./columns.js";
import { type Database, PAGE_LIMITS, TRANSACTION_LIMITS } from "./database.js";
import type { Queue } from "./queue.js";
import { announceArrival } from "./wake-up.js";

type Place = [position: number, bytes: number];
type Row = [position: number, id: Bytes, json: Bytes];

/**
 * A long value is read as a blob, because the driver would put text on the JavaScript heap, where it may not fit.
 */
const COLUMNS = `position, id, iif(octet_length(json) < ${LONG_TEXT}, json, CAST(json AS BLOB))`;

export class SqliteLetters implements LetterStore {
  readonly #db: Database;
  readonly #queue: Queue;

  constructor(db: Database, queue: Queue) {
    this.#db = db;
    this.#queue = queue;
  }

  count(): Promise<number> {
    const sql = "SELECT count(*) FROM letters WHERE queue = ?";
    return this.#db.read(() => this.#db.number(sql, this.#queue.name) ?? 0);
  }

  /** No transaction stays open between batches: a slow reader would make the log grow without end. */
  async *scan(): AsyncGenerator<readonly Letter[]> {
    const db = this.#db;
    const last = "SELECT max(position) FROM letters WHERE queue = ?";
    const end = await db.read(() => db.number(last, this.#queue.name) ?? 0);
    for (let position = 0; position < end;) {
      const page = await db.read(() => this.#page(position, end));
      position = page.last;
      if (page.letters.length > 0) yield page.letters;
    }
  }

  async get(ids: readonly string[]): Promise<Letter[]> {
    const sql = `SELECT ${COLUMNS} FROM letters WHERE queue = ? AND id = ?`;
    const find = (id: string): [number, Letter][] =>
      this.#db.rows<Row>(sql, this.#queue.name, storable(id)).map((row) => [row[0], this.#parse(row)]);
    const rows: [position: number, Letter][] = [];
    for (const batch of batches(new Set(ids), TRANSACTION_LIMITS)) {
      rows.push(...(await this.#db.read(() => batch.flatMap(find))));
    }
    return rows.sort(([a], [b]) => a - b).map(([, letter]) => letter);
  }

  async add(letters: readonly Letter[]): Promise<number> {
    let added = 0;
    for (const batch of batches(
      letters,
      TRANSACTION_LIMITS,
      (letter) => (letter.body ?? letter.bodyBase64 ?? "").length,
    )) {
      added += await this.#db.write(() => batch.filter((letter) => this.insert(letter)).length);
    }
    return added;
  }

  async remove(ids: readonly string[]): Promise<number> {
    let removed = 0;
    for (const batch of batches(ids, TRANSACTION_LIMITS)) {
      removed += await this.#db.write(() => batch.filter((id) => this.#delete(id)).length);
    }
    return removed;
  }

  async replay(
    moves: readonly { readonly letterId: string; readonly record: QueueRecord }[],
  ): Promise<number> {
    let moved = 0;
    for (const batch of batches(moves, TRANSACTION_LIMITS, ({ record }) => byteLength(record.body))) {
      moved += await this.#db.write(() => {
        const records = batch.filter(({ letterId }) => this.#delete(letterId)).map(({ record }) => record);
        this.#queue.append(records);
        return records.length;
      });
      announceArrival(this.#db, this.#queue.name);
    }
    return moved;
  }

  /** Inside the caller's transaction. False if a dead letter with that id is there already. */
  insert(letter: Letter): boolean {
    const sql = "INSERT INTO letters (queue, id, json) VALUES (?, ?, CAST(? AS TEXT)) ON CONFLICT DO NOTHING";
    return this.#db.run(sql, this.#queue.name, storable(letter.id), stringifyLarge(letter)) > 0;
  }

  #delete(id: string): boolean {
    return this.#db.run("DELETE FROM letters WHERE queue = ? AND id = ?", this.#queue.name, storable(id)) > 0;
  }

  /** Sizes are read first, so that a page of large dead letters is a short one. */
  #page(after: number, end: number): { letters: Letter[]; last: number } {
    const range = "FROM letters WHERE queue = ? AND position > ? AND position <= ? ORDER BY position";
    const sizes = `SELECT position, octet_length(json) ${range} LIMIT ${PAGE_LIMITS.count}`;
    const [page] = batches(
      this.#db.rows<Place>(sizes, this.#queue.name, after, end),
      PAGE_LIMITS,
      ([, bytes]) => bytes,
    );
    const last = page?.at(-1)?.[0] ?? end;
    const rows = this.#db.rows<Row>(`SELECT ${COLUMNS} ${range}`, this.#queue.name, after, last);
    return { letters: rows.map((row) => this.#parse(row)), last };
  }

  #parse([position, id, json]: Row): Letter {
    const place = { id: toText(id), queue: this.#queue.name };
    const letter = parseLetter(json, place);
    if (letter.cause !== DAMAGED_CAUSE) return letter;
    // Read as text, a damaged value loses what follows a NUL and any bytes that are not UTF-8.
    const sql = "SELECT CAST(json AS BLOB) FROM letters WHERE position = ?";
    return parseLetter(this.#db.rows<[Uint8Array | null]>(sql, position)[0]?.[0] ?? json, place);
  }
}
