import { inspect } from "node:util";

/** A thrown value as plain, bounded text. */
export interface ErrorInfo {
  readonly name: string;
  readonly message: string;
  readonly stack: string;
}

/** The UTF-8 bytes that name, message and stack may take together. */
const BUDGET = 8192;
const MAX_CAUSES = 5;

/** At most `bytes` of UTF-8, cut between characters. */
export function clip(text: string, bytes: number): string {
  if (text.length * 3 <= bytes) return text;
  const encoded = Buffer.from(text.slice(0, bytes + 1));
  if (encoded.length <= bytes) return text;
  let end = bytes - 3;
  while (end > 0 && ((encoded[end] ?? 0) & 0xc0) === 0x80) end--;
  return `${encoded.toString("utf8", 0, Math.max(end, 0))}…`;
}

/** Describes anything that can be thrown, and never throws itself. */
export function describeError(thrown: unknown): ErrorInfo {
  const chain = causeChain(thrown);
  const name = clip(text(thrown, "name") || "Error", 128);
  const message = clip(joinMessages(chain), BUDGET / 4);
  const stacks = chain.map((link) => text(link, "stack")).filter(Boolean);
  const stack = clip(stacks.join("\nCaused by: "), BUDGET - Buffer.byteLength(name + message));
  return { name, message, stack };
}

export function errorMessage(thrown: unknown): string {
  return describeError(thrown).message;
}

function causeChain(thrown: unknown): unknown[] {
  const chain = [thrown];
  while (chain.length <= MAX_CAUSES) {
    const last = chain.at(-1);
    // Node reports a refused connection as an AggregateError with no message of its own.
    const next = field(last, "cause") ?? field(field(last, "errors"), "0");
    if (next === undefined || next === null || chain.includes(next)) break;
    chain.push(next);
  }
  return chain;
}

/** Joins the messages of an error and its causes, since "fetch failed" alone explains nothing. */
function joinMessages(chain: readonly unknown[]): string {
  let joined = "";
  for (const part of chain.map(ownMessage)) {
    if (!joined.includes(part)) joined += joined ? `: ${part}` : part;
  }
  return joined || `${text(chain[0], "name") || "An error"} with no message was thrown.`;
}

function ownMessage(value: unknown): string {
  if (typeof value === "string") return value;
  const message = field(value, "message");
  if (typeof message === "string") return message;
  try {
    const shown = inspect(value, {
      depth: 2,
      breakLength: Infinity,
      maxStringLength: 200,
      maxArrayLength: 10,
    });
    return `A value that is not an Error was thrown: ${shown}`;
  } catch {
    return "A value that cannot be described was thrown.";
  }
}

function text(value: unknown, name: string): string {
  const found = field(value, name);
  return typeof found === "string" ? found : "";
}

/** Getters and proxies can throw. */
function field(value: unknown, name: string): unknown {
  try {
    return typeof value === "object" && value !== null ? Reflect.get(value, name) : undefined;
  } catch {
    return undefined;
  }
}
