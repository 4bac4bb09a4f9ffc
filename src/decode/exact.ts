import { numberSpans } from "./json-scan.js";
import { type Container, eachNumber, isContainer, keysOf } from "./json.js";
import { descend, endsHere, type Paths, splitPaths } from "./paths.js";

/** JSON text and what `parseJson` made of it. */
export interface Parsed {
  readonly text: string;
  readonly value: unknown;
}

/** Puts source text in place of the numbers at `paths` of `payload`, which is `parsed.value` or part of it. */
export function keepExact(payload: unknown, paths: readonly string[], parsed: Parsed): void {
  let split = splitCache.get(paths);
  if (split === undefined) splitCache.set(paths, (split = splitPaths(paths)));
  const places = numbersAt(payload, split);
  if (places.length === 0) return;
  // If a value is written in only one way throughout the text, its source is known without a second pass.
  const spellings = soleSpellings(parsed.text);
  const sources = new Map<Container, Map<string | number, string>>();
  for (const [holder, key] of places) if (!spellings.get(Number(holder[key]))) sources.set(holder, new Map());
  if (sources.size > 0) {
    eachNumber({ value: parsed.value }, parsed.text, (holder, key, source) =>
      sources.get(holder)?.set(key, source),
    );
  }
  for (const [holder, key] of places) {
    const number = Number(holder[key]);
    const source = spellings.get(number) ?? sources.get(holder)?.get(key);
    // The `envelope` option may have put a number of its own there.
    if (typeof source === "string" && Number(source) === number) holder[key] = source;
  }
}

const splitCache = new WeakMap<readonly string[], Paths>();

function numbersAt(payload: unknown, paths: Paths): [Container, string | number][] {
  const places: [Container, string | number][] = [];
  const pending: [Container, Paths][] = isContainer(payload) ? [[payload, paths]] : [];
  for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
    const [holder, here] = next;
    for (const key of keysOf(holder)) {
      const value = holder[key];
      if (typeof value === "number" || typeof value === "bigint") {
        if (endsHere(descend(here, key))) places.push([holder, key]);
      } else if (isContainer(value)) {
        const left = descend(here, key);
        if (left.length > 0) pending.push([value, left]);
      }
    }
  }
  return places;
}

/** How each number is written; undefined for one that is written in two ways. */
function soleSpellings(text: string): Map<number, string | undefined> {
  const spellings = new Map<number, string | undefined>();
  for (const { start, end } of numberSpans(text)) {
    const source = text.slice(start, end);
    const number = Number(source);
    spellings.set(number, !spellings.has(number) || spellings.get(number) === source ? source : undefined);
  }
  return spellings;
}
