import { nestsDeeperThan, numberSpans, replaceSpans } from "./json-scan.js";
import { findSyntaxFault } from "./json-syntax.js";
import { Refusal } from "./refusal.js";
import { likelyEncoding } from "./text.js";

/** An object or an array. */
export type Container = Record<string, unknown>;

/** Up to here a double holds every integer. */
export const EXACT_INTEGERS = 2 ** 53;

export function isContainer(value: unknown): value is Container {
  return typeof value === "object" && value !== null;
}

export function isObject(value: unknown): value is Container {
  return isContainer(value) && !Array.isArray(value);
}

/**
 * `JSON.parse`, except that an integer beyond 2^53 becomes a bigint, and that it throws only a Refusal.
 * `subject` begins that refusal's sentence, as in "The body".
 */
export function parseJson(text: string, depth: number, subject: string): unknown {
  if (nestsDeeperThan(text, depth)) {
    throw new Refusal("too-large", `${subject} nests more than ${depth} levels deep (limits.depth).`);
  }
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw notJson(text, subject);
  }
  return mayBeRounded(value) ? withBigIntegers(value, text) : value;
}

function notJson(text: string, subject: string): Refusal {
  const { offset, problem } = findSyntaxFault(text) ?? { offset: 0, problem: "it cannot be parsed" };
  const encoding = likelyEncoding(Buffer.from(text.slice(0, 64)));
  const where = text === "" ? "" : ` (at offset ${offset})`;
  const hint = encoding === undefined ? "" : ` It looks like ${encoding}, not text in UTF-8.`;
  return new Refusal("malformed", `${subject} is not JSON: ${problem}${where}.${hint}`);
}

/** Looking at the parsed numbers costs far less than searching the text for long runs of digits. */
function mayBeRounded(root: unknown): boolean {
  if (!isContainer(root)) return isHuge(root);
  let pending: Container[] | undefined;
  for (let next: Container | undefined = root; next !== undefined; next = pending?.pop()) {
    if (Array.isArray(next)) {
      for (const value of next as unknown[]) {
        if (isContainer(value)) (pending ??= []).push(value);
        else if (isHuge(value)) return true;
      }
    } else {
      for (const key in next) {
        const value = next[key];
        if (isContainer(value)) (pending ??= []).push(value);
        else if (isHuge(value)) return true;
      }
    }
  }
  return false;
}

function isHuge(value: unknown): boolean {
  return typeof value === "number" && Math.abs(value) >= EXACT_INTEGERS;
}

function withBigIntegers(value: unknown, text: string): unknown {
  const root = { value };
  pairWithSources(root, text, (container, sources) => {
    for (const key of keysOf(container)) {
      if (!isHuge(container[key])) continue;
      const source = sources[key] as string;
      if (/[.eE]/.test(source)) continue;
      const integer = BigInt(source);
      if (integer > EXACT_INTEGERS || integer < -EXACT_INTEGERS) container[key] = integer;
    }
  });
  return root.value;
}

/**
 * Visits `root` and each container under it, along with a twin that has source text in place of numbers.
 * `root.value` must come from `text`. `JSON.parse` makes the twins too, so they agree on repeated keys.
 */
export function pairWithSources(
  root: { value: unknown },
  text: string,
  visit: (container: Container, sources: Container) => void,
): void {
  const quoted = replaceSpans(text, numberSpans(text), (number) => `"${number}"`);
  const pending: [Container, Container][] = [[root, { value: JSON.parse(quoted) as unknown }]];
  for (let pair = pending.pop(); pair !== undefined; pair = pending.pop()) {
    const [container, sources] = pair;
    visit(container, sources);
    for (const key of keysOf(sources)) {
      const [child, twin] = [container[key], sources[key]];
      if (isContainer(child) && isContainer(twin)) pending.push([child, twin]);
    }
  }
}

/** Own keys. An array's are numbers, which spares a string for each element. */
export function keysOf(container: Container): Iterable<string | number> {
  return Array.isArray(container) ? container.keys() : Object.keys(container);
}
