// Counts the different error texts within one cause. A cause ignores numbers, so HTTP 401 and HTTP 503 share
// one.

/** One wording of an error, and how many dead letters have it. */
export interface Variant {
  /** Masked. Where it stands for several texts, "…" replaces the words in which they differ. */
  readonly text: string;
  readonly count: number;
}

const SHOWN = 5;
/** Distinct texts counted for one cause. Past that the rarer half is dropped, so counts may be too low. */
const MAX_TEXTS = 256;
const MAX_GROUPS = 64;

/** A number that says what went wrong, unlike an id or an amount: "HTTP 503", "code=40001", "404 Not Found". */
const STATUS =
  /(?:[Hh][Tt][Tt][Pp](?:\/[\d.]+)?|[Ss]tatus|[Cc]ode|[Ee]rror|errno|responded(?: with)?|returned|answered|failed with|^)\W{0,4}(\d{1,5})\b|\b([45]\d\d) [A-Z][a-z]/g;

/** Counts the wordings of one cause in bounded memory. */
export class Variants {
  readonly #texts = new Map<string, number>();
  /** Texts grouped by their status codes, for errors that also contain an id and so are all different. */
  readonly #groups = new Map<string, { sample: string; words: string[]; count: number }>();

  add(text: string): void {
    if (this.#texts.size >= MAX_TEXTS && !this.#texts.has(text)) {
      for (const rare of commonest(this.#exact(), Infinity).slice(MAX_TEXTS / 2))
        this.#texts.delete(rare.text);
    }
    this.#texts.set(text, (this.#texts.get(text) ?? 0) + 1);

    const statuses = statusesIn(text);
    const group = this.#groups.get(statuses);
    if (group === undefined) {
      if (this.#groups.size < MAX_GROUPS)
        this.#groups.set(statuses, { sample: text, words: text.split(" "), count: 1 });
      return;
    }
    group.count++;
    if (text !== group.sample) group.words = sharedWords(group.words, text.split(" "));
  }

  /** The commonest texts, unless that would hide a common status behind many texts that differ only in an id. */
  top(): Variant[] {
    const exact = commonest(this.#exact(), SHOWN);
    if (this.#texts.size <= SHOWN || this.#groups.size < 2) return exact;
    const groups = Array.from(this.#groups.values(), ({ words, count }) => ({
      text: words.join(" "),
      count,
    }));
    const grouped = commonest(groups, SHOWN);
    return total(grouped) > total(exact) ? grouped : exact;
  }

  #exact(): Variant[] {
    return Array.from(this.#texts, ([text, count]) => ({ text, count }));
  }
}

function commonest(variants: Variant[], most: number): Variant[] {
  return variants.sort((a, b) => b.count - a.count).slice(0, most);
}

function total(variants: readonly Variant[]): number {
  return variants.reduce((sum, { count }) => sum + count, 0);
}

function statusesIn(text: string): string {
  return Array.from(text.matchAll(STATUS), ([, labelled, leading]) => labelled ?? leading).join(" ");
}

/** Texts of different lengths keep what they share at their start and their end. */
function sharedWords(known: string[], words: string[]): string[] {
  if (known.length === words.length) return known.map((word, at) => (word === words[at] ? word : "…"));
  const shortest = Math.min(known.length, words.length);
  let [start, end] = [0, 0];
  while (start < shortest && known[start] === words[start]) start++;
  while (start + end < shortest && known.at(-1 - end) === words.at(-1 - end)) end++;
  return [...known.slice(0, start), "…", ...known.slice(known.length - end)];
}
