import { numberSpans } from "./json-scan.js";
import { type Container, isContainer, keysOf, pairWithSources } from "./json.js";
import { descend, endsHere, type Paths, splitPaths } from "./paths.js";

/** JSON text and what `parseJson` made of it. */
export interface Parsed {
  readonly text: string;
  readonly value: unknown;
}

/** Puts source text in place of the numbers at `paths` of `payload`, which is `parsed.value` or part of it. */
export function keepExact(payload: unknown, paths: readonly string[], parsed: Parsed): void {
  const places = numbersAt(payload, splitPaths(paths));
  if (places.length === 0) return;
  const twins = new Map<Container, Container | undefined>(places.map(([holder]) => [holder, undefined]));
  pairWithSources({ value: parsed.value }, parsed.text, (container, sources) => {
    if (twins.has(container)) twins.set(container, sources);
  });
  let spellings: Map<number, string | undefined> | undefined;
  for (const [holder, key] of places) {
    const number = Number(holder[key]);
    const own = twins.get(holder)?.[key];
    // The `envelope` option may have moved the number into an object of its own.
    const source =
      typeof own === "string" && Number(own) === number
        ? own
        : (spellings ??= soleSpellings(parsed.text)).get(number);
    if (source !== undefined) holder[key] = source;
  }
}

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
