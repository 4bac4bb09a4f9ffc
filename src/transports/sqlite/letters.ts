import { type Letter, parseLetter } from "../../records/letter.js";
import { byteLength, type QueueRecord } from "../../records/record.js";
import type { LetterStore } from "../contract.js";
import { announceArrival } from "./arrivals.js";
import { BATCH_ROWS, batches } from "./batches.js";
import { storable } from "./columns.js";
import type { Database } from "./database.js";
import type { Queue } from "./queue.js";

type Place = [position: number, bytes: number];

/** A larger page outlives the young heap, and memory would then follow the size of the bodies. */
const PAGE_BYTES = 2 ** 19;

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
      if (page.rows.length > 0) yield page.rows.map(([json]) => parseLetter(json));
    }
  }

  async get(ids: readonly string[]): Promise<Letter[]> {
    const sql = "SELECT position, json FROM letters WHERE queue = ? AND id = ?";
    const find = (id: string): [number, string][] => this.#db.rows(sql, this.#queue.name, storable(id));
    const rows: [position: number, json: string][] = [];
    for (const batch of batches([...new Set(ids)])) {
      rows.push(...(await this.#db.read(() => batch.flatMap(find))));
    }
    return rows.sort(([a], [b]) => a - b).map(([, json]) => parseLetter(json));
  }

  async add(letters: readonly Letter[]): Promise<number> {
    let added = 0;
    for (const batch of batches(letters, (letter) => (letter.body ?? letter.bodyBase64 ?? "").length)) {
      added += await this.#db.write(() => batch.filter((letter) => this.insert(letter)).length);
    }
    return added;
  }

  async remove(ids: readonly string[]): Promise<number> {
    let removed = 0;
    for (const batch of batches(ids)) {
      removed += await this.#db.write(() => batch.filter((id) => this.#delete(id)).length);
    }
    return removed;
  }

  async replay(
    moves: readonly { readonly letterId: string; readonly record: QueueRecord }[],
  ): Promise<number> {
    let moved = 0;
    for (const batch of batches(moves, ({ record }) => byteLength(record.body))) {
      moved += await this.#db.write(() => {
        const records = batch.filter(({ letterId }) => this.#delete(letterId)).map(({ record }) => record);
        this.#queue.append(records);
        return records.length;
      });
      announceArrival(this.#db, this.#queue.name);
    }
    return moved;
  }

  /** Inside the caller's transaction. False if a letter with that id is there already. */
  insert(letter: Letter): boolean {
    const sql = "INSERT INTO letters (queue, id, json) VALUES (?, ?, ?) ON CONFLICT DO NOTHING";
    return this.#db.run(sql, this.#queue.name, storable(letter.id), JSON.stringify(letter)) > 0;
  }

  #delete(id: string): boolean {
    return this.#db.run("DELETE FROM letters WHERE queue = ? AND id = ?", this.#queue.name, storable(id)) > 0;
  }

  /** Sizes are read first, so that a page of large letters is a short one. */
  #page(after: number, end: number): { rows: [json: string][]; last: number } {
    const range = "FROM letters WHERE queue = ? AND position > ? AND position <= ? ORDER BY position";
    const sizes = `SELECT position, octet_length(json) ${range} LIMIT ${BATCH_ROWS}`;
    const [page] = batches(
      this.#db.rows<Place>(sizes, this.#queue.name, after, end),
      ([, bytes]) => bytes,
      PAGE_BYTES,
    );
    const last = page?.at(-1)?.[0] ?? end;
    return { rows: this.#db.rows(`SELECT json ${range}`, this.#queue.name, after, last), last };
  }
}
