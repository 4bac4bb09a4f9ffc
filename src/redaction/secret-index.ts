// Finds any of a million secrets in a text, in time linear in the text plus the secrets.
//
// The index is a trie that is built only where a text leads: a node keeps a list of the secrets below it, and
// sorts them into children when a search first passes. A secret is a stretch of a string that exists already,
// and all bookkeeping is in typed arrays, so a large payload adds next to nothing to the heap.
import { END, Reader } from "./spelling.js";

/** The placeholder for a masked value. */
export const MASK = "[redacted]";

/** A value; the key of a redacted object; or such a key that reads like the name of a field. */
export const VALUE = 1;
export const KEY = 2;
export const FIELD_NAME = 4;
export const EVERY_KIND = VALUE | KEY | FIELD_NAME;

export interface Search {
  /** Secrets with fewer characters are not sought. */
  readonly shortest: number;
  readonly kinds: number;
}

export type Range = [start: number, end: number];

/** A shorter value is masked only where it stands alone: "42" is part of too many other things. */
const DISTINCTIVE = 5;
/**
 * A match of this many leading characters of a secret is masked whatever follows. This also bounds the cost
 * of a failed match.
 */
const LONG = 20;
/** Up to this many secrets are compared one by one, which avoids a trie node for each of their characters. */
const FEW = 8;

/** What follows a value that postroom, V8 or `util.inspect` has shortened, perhaps in the middle of an escape. */
const CUT = /(?:\\[\\\w]{0,8}|%[\w%]{0,12})?…|["']?\.\.\./y;
const ESCAPE_BEFORE = /(?:\\[bfnrtv]|\\u[\da-f]{4}|%[\da-f]{2})$/i;

// The columns of the two tables. Row 0 of the secrets is unused, so that 0 can end a list.
const [SOURCE, CURSOR, STOP, NEXT, KIND] = [0, 1, 2, 3, 4];
const [CHAR, FIRST, COUNT, CHILDREN, ENDING] = [0, 1, 2, 3, 4];
const WIDTH = 5;

/** Rows of integers. A row is named by the offset of its first cell. */
class Table {
  cells = new Int32Array(WIDTH * 3);
  size = WIDTH;

  add(): number {
    if (this.size === this.cells.length) {
      const cells = new Int32Array(this.size * 4);
      cells.set(this.cells);
      this.cells = cells;
    }
    return (this.size += WIDTH) - WIDTH;
  }

  get(row: number, column: number): number {
    return this.cells[row + column] ?? 0;
  }

  set(row: number, column: number, value: number): void {
    this.cells[row + column] = value;
  }
}

/** While a node is split: the first secret and the count for each next character. Zero between splits. */
let buckets: Int32Array | undefined;

/** Every secret must be added before the first search. */
export class SecretIndex {
  readonly #sources: string[] = [];
  readonly #secrets = new Table();
  /** Row 0 is the root. Once a node has children, FIRST and COUNT refer to them instead of to secrets. */
  readonly #nodes = new Table();
  readonly #reader = new Reader();

  get isEmpty(): boolean {
    return this.#secrets.size === WIDTH;
  }

  /** Registers a string, and returns the number by which `add` refers to it. */
  source(text: string): number {
    return this.#sources.push(text) - 1;
  }

  add(source: number, start: number, end: number, kind: number): void {
    const row = this.#secrets.add();
    const { cells } = this.#secrets;
    cells[row + SOURCE] = source;
    cells[row + CURSOR] = start;
    cells[row + STOP] = end;
    cells[row + NEXT] = row - WIDTH;
    cells[row + KIND] = kind;
    this.#nodes.set(0, FIRST, row);
  }

  /** Adds to `found` each stretch of `text` that is a secret. They may overlap. */
  find(text: string, search: Search, found: Range[]): void {
    if (this.isEmpty) return;
    let last: Range | undefined;
    for (let at = 0; at < text.length;) {
      const end = this.#matchAt(text, at, search);
      if (end > at) {
        if (last && at <= last[1]) last[1] = Math.max(last[1], end);
        else found.push((last = [at, end]));
      }
      const isMask = text.charCodeAt(at) === 0x5b && text.startsWith(MASK, at);
      at = Math.max(at + (isMask ? MASK.length : 1), end - LONG);
    }
  }

  /** The end of the longest secret that begins at `start`, or 0. */
  #matchAt(text: string, start: number, search: Search): number {
    const nodes = this.#nodes;
    let best = 0;
    for (let node = 0, at = start, depth = 0; ; depth++) {
      if (nodes.get(node, CHILDREN) === 0) {
        if (depth > 1 && nodes.get(node, COUNT) <= FEW) {
          return Math.max(best, this.#compare(node, text, start, at, depth, search));
        }
        this.#split(node);
      }
      const ending = nodes.get(node, ENDING);
      if (ending !== 0 && depth > 0 && isMatch(text, start, at, depth, ending, search)) best = at;
      const child = this.#child(node, this.#reader.read(text, at, text.length));
      if (child === 0) return depth > 0 && isPart(text, start, at, depth) ? at : best;
      node = child;
      at = this.#reader.next;
    }
  }

  #compare(node: number, text: string, start: number, from: number, level: number, search: Search): number {
    const secrets = this.#secrets;
    const reader = this.#reader;
    let best = 0;
    for (let row = this.#nodes.get(node, FIRST); row !== 0; row = secrets.get(row, NEXT)) {
      const source = this.#sources[secrets.get(row, SOURCE)] ?? "";
      const stop = secrets.get(row, STOP);
      let at = from;
      let depth = level;
      let char = reader.read(source, secrets.get(row, CURSOR), stop);
      for (; char !== END; depth++) {
        const cursor = reader.next;
        if (reader.read(text, at, text.length) !== char) break;
        at = reader.next;
        char = reader.read(source, cursor, stop);
      }
      if (at <= best) continue;
      const kind = secrets.get(row, KIND);
      if (char === END ? isMatch(text, start, at, depth, kind, search) : isPart(text, start, at, depth))
        best = at;
    }
    return best;
  }

  /** Sorts a node's secrets by their next character, into children that are in order and side by side. */
  #split(node: number): void {
    const nodes = this.#nodes;
    const { cells } = this.#secrets;
    const lists = (buckets ??= new Int32Array(0x20000));
    const chars: number[] = [];
    let ending = 0;
    for (let row = nodes.get(node, FIRST), next; row !== 0; row = next) {
      next = cells[row + NEXT] ?? 0;
      const source = this.#sources[cells[row + SOURCE] ?? 0] ?? "";
      const char = this.#reader.read(source, cells[row + CURSOR] ?? 0, cells[row + STOP] ?? 0);
      if (char === END) {
        ending |= cells[row + KIND] ?? 0;
        continue;
      }
      cells[row + CURSOR] = this.#reader.next;
      if ((cells[row + NEXT] = lists[char * 2] ?? 0) === 0) chars.push(char);
      lists[char * 2] = row;
      lists[char * 2 + 1] = (lists[char * 2 + 1] ?? 0) + 1;
    }
    const heads = chars.sort((a, b) => a - b).map((char) => [char, lists[char * 2], lists[char * 2 + 1]]);
    for (const char of chars) lists[char * 2] = lists[char * 2 + 1] = 0;
    nodes.set(node, FIRST, nodes.size);
    nodes.set(node, COUNT, chars.length);
    nodes.set(node, CHILDREN, 1);
    nodes.set(node, ENDING, ending);
    for (const [char = 0, first = 0, count = 0] of heads) {
      const child = nodes.add();
      nodes.set(child, CHAR, char);
      nodes.set(child, FIRST, first);
      nodes.set(child, COUNT, count);
    }
  }

  #child(node: number, char: number): number {
    const nodes = this.#nodes;
    const first = nodes.get(node, FIRST);
    for (let low = 0, high = nodes.get(node, COUNT); low < high;) {
      const middle = (low + high) >> 1;
      const found = nodes.get(first + middle * WIDTH, CHAR);
      if (found === char) return first + middle * WIDTH;
      if (found < char) low = middle + 1;
      else high = middle;
    }
    return 0;
  }
}

const [OCCURS, COUNTS] = [1, 2];

/**
 * Tells which secrets could be found in a few short texts, so that the rest need not be indexed. It is a hash
 * table of every stretch of the texts up to `LONG` characters. A collision only admits a secret too many.
 */
export class SecretFilter {
  readonly #texts: readonly string[];
  readonly #stretches = new Uint8Array(2 ** 18);
  readonly #reader = new Reader();

  constructor(texts: readonly string[]) {
    this.#texts = texts;
    for (const text of texts) for (let start = 0; start < text.length; start++) this.#enter(text, start);
  }

  covers(text: string): boolean {
    return this.#texts.includes(text);
  }

  /** False only if no search of the texts can find the secret, whole or in part. */
  admits(source: string, start: number, end: number): boolean {
    const reader = this.#reader;
    for (let at = start, hash = 0; ; at = reader.next) {
      const char = reader.read(source, at, end);
      if (char === END) return true;
      const flags = this.#stretches[(hash = extend(hash, char)) >>> 14];
      if (flags !== OCCURS) return flags !== 0;
    }
  }

  #enter(text: string, start: number): void {
    for (let at = start, hash = 0, length = 1; length <= LONG; length++) {
      const char = this.#reader.read(text, at, text.length);
      if (char === END) return;
      at = this.#reader.next;
      const slot = (hash = extend(hash, char)) >>> 14;
      this.#stretches[slot] =
        (this.#stretches[slot] ?? 0) | (isPart(text, start, at, length) ? COUNTS : OCCURS);
    }
  }
}

function extend(hash: number, char: number): number {
  return Math.imul(hash + char + 1, 0x9e3779b1);
}

/** Whether a whole secret of `length` characters counts where it stands. */
function isMatch(
  text: string,
  start: number,
  end: number,
  length: number,
  kind: number,
  search: Search,
): boolean {
  const kinds = kind & search.kinds;
  if (length < search.shortest || kinds === 0) return false;
  if (length >= DISTINCTIVE && kinds !== FIELD_NAME) return true;
  const neighbour = /^\d+$/.test(text.slice(start, end)) ? /\p{N}/u : /[\p{L}\p{N}]/u;
  return !neighbour.test(text.charAt(end)) && beginsWord(text, start, neighbour);
}

/** Whether the first `length` characters of a secret count, although the rest does not follow. */
function isPart(text: string, start: number, end: number, length: number): boolean {
  if (length >= LONG) return true;
  CUT.lastIndex = end;
  if (!CUT.test(text)) return false;
  if (length >= DISTINCTIVE) return true;
  return text[CUT.lastIndex - 1] === "…" && (length > 1 || beginsWord(text, start, /[\p{L}\p{N}]/u));
}

function beginsWord(text: string, start: number, neighbour: RegExp): boolean {
  return (
    !neighbour.test(text.charAt(start - 1)) || ESCAPE_BEFORE.test(text.slice(Math.max(start - 6, 0), start))
  );
}
