import { batches } from "../../../base/batches.js";
import { stringifyLarge } from "../../../records/large-json.js";
import { type Letter, parseLetter } from "../../../records/letter.js";
import { type QueueRecord, toText } from "../../../records/record.js";
import type { LetterStore } from "../../contract.js";
import type { Cluster } from "../client/cluster.js";
import type { Document, Documents } from "./documents.js";
import { LETTER_KEY, LetterIndex } from "./letter-index.js";
import { replayToText } from "./replay-record.js";
import { takeTurn } from "./take-turn.js";

/**
 * The most that one turn with the lock may write, so that it ends long before other processes consider its
 * holder dead.
 */
const TURN = { count: 10_000, bytes: 4 * 2 ** 20 };
const SCAN_TEXT = 2 * 2 ** 20;
const SCAN_LETTERS = 2000;

interface Keyed extends Document {
  readonly key: string;
}

export function letterDocument(letter: Letter): Keyed {
  return { key: LETTER_KEY + letter.id, text: toText(stringifyLarge(letter)) };
}

/** Dead letters as the records of a compacted topic, keyed by id. A tombstone removes one. */
export class KafkaLetters implements LetterStore {
  readonly #queue: string;
  readonly #dead: Documents;
  readonly #replays: Documents;
  readonly #index: LetterIndex;

  constructor(cluster: Cluster, queue: string, dead: Documents, replays: Documents) {
    this.#queue = queue;
    this.#dead = dead;
    this.#replays = replays;
    this.#index = new LetterIndex(cluster, dead);
  }

  async count(): Promise<number> {
    await this.#index.catchUp();
    return this.#index.letters.size;
  }

  async *scan(): AsyncGenerator<Letter[]> {
    await this.#index.catchUp();
    yield* this.#read([...this.#index.letters.values()]);
  }

  async get(ids: readonly string[]): Promise<Letter[]> {
    await this.#index.catchUp();
    const offsets = [...new Set(ids)].flatMap((id) => this.#index.letters.get(LETTER_KEY + id) ?? []);
    const letters: Letter[][] = [];
    for await (const batch of this.#read(offsets.sort((a, b) => a - b))) letters.push(batch);
    return letters.flat();
  }

  add(letters: readonly Letter[]): Promise<number> {
    return this.#change(letters.map(letterDocument), false, (absent) => absent);
  }

  remove(ids: readonly string[]): Promise<number> {
    const keys = ids.map((id) => ({ key: LETTER_KEY + id, text: null }));
    return this.#change(keys, true, (present) => this.#tombstones(present));
  }

  replay(moves: readonly { readonly letterId: string; readonly record: QueueRecord }[]): Promise<number> {
    const records = moves.map((move) => ({
      key: LETTER_KEY + move.letterId,
      text: replayToText(move.record),
    }));
    return this.#change(records, true, async (present) => {
      await this.#replays.write(present);
      return this.#tombstones(present);
    });
  }

  /** Applies `change` to those documents whose dead letter is stored, or is not, and counts them. */
  async #change(
    documents: readonly Keyed[],
    stored: boolean,
    change: (chosen: readonly Keyed[]) => Promise<readonly Document[]> | readonly Document[],
  ): Promise<number> {
    const applies = ({ key }: Keyed): boolean => this.#index.letters.has(key) === stored;
    // The long first read happens outside any turn, and a change of nothing creates no topic.
    if (!this.#index.isRecent) {
      await this.#index.catchUp();
      if (!documents.some(applies)) return 0;
    }
    const seen = new Set<string>();
    const candidates = documents.filter(({ key }) => !seen.has(key) && seen.add(key));
    let count = 0;
    for (const share of batches(candidates, TURN, ({ text }) => text?.length ?? 0)) {
      await takeTurn(this.#dead, this.#index, () => {
        const chosen = share.filter(applies);
        count += chosen.length;
        return change(chosen);
      });
    }
    return count;
  }

  /** A dead letter goes before its parts, so that none is ever seen with a part missing. */
  #tombstones(letters: readonly Keyed[]): Document[] {
    const tombstones: Document[] = [];
    for (const { key } of letters) {
      tombstones.push({ key, text: null });
      for (const part of this.#index.parts.get(key) ?? []) tombstones.push({ key: part, text: null });
    }
    return tombstones;
  }

  async *#read(offsets: readonly number[]): AsyncGenerator<Letter[]> {
    let letters: Letter[] = [];
    let size = 0;
    for await (const records of this.#dead.read(offsets)) {
      for (const record of records) {
        const content = this.#dead.isInParts(record) ? await this.#dead.content(record) : record.body;
        const id = toText(record.key ?? "").slice(LETTER_KEY.length);
        letters.push(parseLetter(content, { id, queue: this.#queue }));
        size += content?.length ?? 0;
        if (size < SCAN_TEXT && letters.length < SCAN_LETTERS) continue;
        yield letters;
        [letters, size] = [[], 0];
      }
    }
    if (letters.length > 0) yield letters;
  }
}
