import { createHash } from "node:crypto";
import { clip } from "../../base/describe-error.js";
import { type Letter, parseLetter } from "../../records/letter.js";
import type { QueueRecord } from "../../records/record.js";
import type { LetterStore } from "../contract.js";
import type { QueueKeys } from "./address.js";
import { BYTES_PER_MS, type Connection } from "./connection.js";
import { encodeRecord, jsonArgument } from "./job-format.js";
import {
  ADD_LETTERS,
  COUNT_LETTERS,
  READ_LETTERS,
  REMOVE_LETTERS,
  REPLAY_LETTERS,
  SCAN_LETTERS,
} from "./lua/letters.js";
import { type Argument, CALL_LIMITS, inCalls, type Script } from "./lua/script.js";

/**
 * For a large dead letter only the size is returned. It is then fetched separately, with a longer time-out.
 */
type Stored = [jobId: Buffer, json: Buffer | number | null];

const PLAIN_PREFIX = "letter-";

/** Job ids share a key space with the queue's own keys, and may not be integers or hold a colon. */
export function letterJobId(id: string): string {
  if (/^[\w-]{1,100}$/.test(id)) return PLAIN_PREFIX + id;
  // A hash cannot be reversed, so a damaged dead letter that is stored under one is identified by its job id.
  if (/^letter\.[0-9a-f]{64}$/.test(id)) return id;
  return `letter.${createHash("sha256").update(id, "utf16le").digest("hex")}`;
}

/** The arguments of `writeLetter` in Lua. */
export function encodeLetter(letter: Letter): [jobId: string, name: string, json: string | Buffer] {
  return [letterJobId(letter.id), clip(letter.type ?? letter.reason, 200), jsonArgument(letter)];
}

/** Dead letters as waiting jobs of the queue `QUEUE-dead`, each with the dead letter as its data. */
export class BullmqLetters implements LetterStore {
  readonly #connection: Connection;
  readonly #keys: QueueKeys;

  constructor(connection: Connection, keys: QueueKeys) {
    this.#connection = connection;
    this.#keys = keys;
  }

  async count(): Promise<number> {
    return (await this.#connection.script(COUNT_LETTERS, this.#keys)) as number;
  }

  async *scan(): AsyncIterable<readonly Letter[]> {
    let cursor: Argument[] | undefined = [0, "", 0, -1];
    while (cursor) {
      const reply = await this.#connection.script(SCAN_LETTERS, this.#keys, cursor);
      const [page, next] = reply as [Stored[], Argument[]?];
      const letters = await this.#parse(page);
      if (letters.length > 0) yield letters;
      cursor = next;
    }
  }

  async get(ids: readonly string[]): Promise<Letter[]> {
    const jobIds = [...new Set(ids)].map(letterJobId);
    const found: { position: number; stored: Stored }[] = [];
    for (let at = 0; at < jobIds.length;) {
      const reply = await this.#connection.script(
        READ_LETTERS,
        this.#keys,
        jobIds.slice(at, at + CALL_LIMITS.count),
      );
      for (const [position, stored] of reply as [number | null, Stored][]) {
        if (position !== null) found.push({ position, stored });
        at++;
      }
    }
    return this.#parse(found.sort((a, b) => a.position - b.position).map(({ stored }) => stored));
  }

  add(letters: readonly Letter[]): Promise<number> {
    return this.#total(ADD_LETTERS, inCalls(letters, encodeLetter));
  }

  remove(ids: readonly string[]): Promise<number> {
    return this.#total(
      REMOVE_LETTERS,
      inCalls(ids, (id) => [letterJobId(id)]),
    );
  }

  replay(moves: readonly { readonly letterId: string; readonly record: QueueRecord }[]): Promise<number> {
    return this.#total(
      REPLAY_LETTERS,
      inCalls(moves, (move) => [letterJobId(move.letterId), ...encodeRecord(move.record)]),
    );
  }

  async #total(script: Script, calls: Iterable<Argument[]>): Promise<number> {
    let total = 0;
    for (const args of calls) total += (await this.#connection.script(script, this.#keys, args)) as number;
    return total;
  }

  async #parse(page: readonly Stored[]): Promise<Letter[]> {
    const letters: Letter[] = [];
    for (const [idBytes, found] of page) {
      const jobId = idBytes.toString();
      const json = typeof found === "number" ? await this.#fetch(jobId, found) : found;
      // It was removed between the two reads.
      if (json === null && found !== null) continue;
      const id = jobId.startsWith(PLAIN_PREFIX) ? jobId.slice(PLAIN_PREFIX.length) : jobId;
      const holds = (own: string): boolean => own === id || letterJobId(own) === jobId;
      letters.push(parseLetter(json, { id, queue: this.#keys.name, holds }));
    }
    return letters;
  }

  #fetch(jobId: string, size: number): Promise<Buffer | null> {
    const key = this.#keys.deadBase + jobId;
    return this.#connection.run((client) => client.hgetBuffer(key, "data"), Math.floor(size / BYTES_PER_MS));
  }
}
