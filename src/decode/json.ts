import {
  CLOSE_ARRAY,
  CLOSE_OBJECT,
  COLON,
  COMMA,
  nestsDeeperThan,
  OPEN_ARRAY,
  OPEN_OBJECT,
  QUOTE,
  skipSpace,
  stringEnd,
  valueEnd,
} from "./json-scan.js";
import { findSyntaxError } from "./json-syntax.js";
import { Refusal } from "./refusal.js";
import { likelyEncoding } from "./text.js";

/** An object or an array. */
export type Container = Record<string, unknown>;

/** A double represents every integer up to this value exactly. */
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
  const { offset, problem } = findSyntaxError(text) ?? { offset: 0, problem: "it cannot be parsed" };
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
  eachNumber(root, text, (holder, key, source) => {
    const parsed = holder[key];
    if ((typeof parsed !== "bigint" && !isHuge(parsed)) || Number(parsed) !== Number(source)) return;
    const integer = /[.eE]/.test(source) ? 0n : BigInt(source);
    holder[key] = integer > EXACT_INTEGERS || integer < -EXACT_INTEGERS ? integer : Number(source);
  });
  return root.value;
}

/**
 * Visits each number of `text` with its place in `root.value`, which must come from that text. A second parse
 * would double the memory. Where a key is repeated, a place may be visited more than once: the last visit counts.
 */
export function eachNumber(
  root: { value: unknown },
  text: string,
  visit: (holder: Container, key: string | number, source: string) => void,
): void {
  const above: [Container | undefined, string | number][] = [];
  // Undefined inside an earlier occurrence of a repeated key, if the last occurrence is not an object or an
  // array.
  let holder: Container | undefined = root;
  let key: string | number = "value";
  for (let at = 0, end = 1; at < text.length; at = end, end = at + 1) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) {
      end = stringEnd(text, at);
      if (text.charCodeAt(skipSpace(text, end)) !== COLON) continue;
      key = text.slice(at + 1, end - 1);
      if (key.includes("\\")) key = JSON.parse(`"${key}"`) as string;
    } else if (code === OPEN_OBJECT || code === OPEN_ARRAY) {
      above.push([holder, key]);
      const child: unknown = holder && Object.hasOwn(holder, key) ? holder[key] : undefined;
      holder = isContainer(child) ? child : undefined;
      key = code === OPEN_ARRAY ? 0 : "";
    } else if (code === CLOSE_OBJECT || code === CLOSE_ARRAY) [holder, key] = above.pop() ?? [undefined, ""];
    else if (code === COMMA && typeof key === "number") key++;
    else if (code === 0x2d || (code >= 0x30 && code <= 0x39)) {
      end = valueEnd(text, at);
      if (holder) visit(holder, key, text.slice(at, end));
    }
  }
}

/** Own keys. An array's are numbers, which avoids allocating a string for each element. */
export function keysOf(container: Container): Iterable<string | number> {
  return Array.isArray(container) ? container.keys() : Object.keys(container);
}
