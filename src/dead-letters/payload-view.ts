import { isSpace, skipSpace, type Span, stringEnd, valueEnd } from "../decode/json-scan.js";
import { findSpans } from "../decode/json-source.js";
import type { Issue, Letter } from "../records/letter.js";
import { TextBuilder } from "../redaction/json-text.js";
import { maskLetter } from "../redaction/letter.js";
import { type DeadLetters, sourceOf } from "./dead-letters.js";
import { DecoderUnavailable, type StoredPayload } from "./payload-reader.js";

/** A payload as its schema saw it, indented, with its numbers as written. */
export interface PayloadView {
  readonly text: string;
  readonly origin: StoredPayload["origin"];
  readonly marks: readonly Mark[];
}

/**
 * The position of an issue in the text: its value, or the nearest enclosing value if the field is `missing`.
 */
export interface Mark extends Issue, Span {
  readonly missing: boolean;
}

/** Deeper than this, indenting would make the text many times its size. */
const MAX_INDENT = 32;

/** Parsed and indented, a body can take a hundred times its size. One with more values is shown as it is. */
const MAX_VALUES = 500_000;

/** One dead letter for display. */
export interface LetterView {
  readonly letter: Letter;
  /** Undefined if the body cannot be read, or is too long to lay out. */
  readonly payload: PayloadView | undefined;
  /** Why the payload cannot be shown at the moment, though it may be later. */
  readonly unavailable?: string;
}

/** Undefined if there is no such dead letter. Unless `reveal` is set, the dead letter and its payload are masked. */
export async function viewLetter(
  dead: DeadLetters,
  id: string,
  reveal: boolean,
): Promise<LetterView | undefined> {
  const stored = await dead.get(id, { reveal: true });
  if (stored === undefined) return undefined;
  const letter = reveal ? stored : maskLetter(stored);
  if (hasTooManyValues(stored)) return { letter, payload: undefined };
  try {
    const payload = await (await sourceOf(dead).payloads()).show(stored, reveal);
    return { letter, payload: payload && viewPayload(payload, letter.issues) };
  } catch (error) {
    if (error instanceof DecoderUnavailable)
      return { letter, payload: undefined, unavailable: error.message };
    throw error;
  }
}

/** An estimate, which counts the commas and brackets in strings too. */
function hasTooManyValues({ body, bodyBase64 }: Letter): boolean {
  const text = body ?? atob(bodyBase64 ?? "");
  const marks = /[,[{]/g;
  for (let count = 0; marks.test(text);) if (++count > MAX_VALUES) return true;
  return false;
}

export function viewPayload(
  payload: Pick<StoredPayload, "text" | "origin">,
  issues: readonly Issue[],
): PayloadView {
  const text = indent(payload.text);
  return { text, origin: payload.origin, marks: issues.map((issue) => mark(text, issue)) };
}

function mark(text: string, issue: Issue): Mark {
  const keys = issue.path === "" ? [] : issue.path.split(".");
  for (let length = keys.length; length > 0; length--) {
    const span = findSpans(text, keys.slice(0, length).join(".")).at(-1);
    if (span) return { ...issue, ...span, missing: length < keys.length };
  }
  return { ...issue, start: 0, end: text.length, missing: keys.length > 0 };
}

function indent(json: string): string {
  const text = new TextBuilder(json);
  let depth = 0;
  const newLine = (): string => `\n${"  ".repeat(Math.min(depth, MAX_INDENT))}`;
  for (let at = 0; at < json.length;) {
    const char = json.charAt(at);
    let end = at + 1;
    if (char === "{" || char === "[") {
      const next = skipSpace(json, end);
      if (json[next] === "}" || json[next] === "]")
        text.replace(at, (end = next + 1), char + json.charAt(next));
      else {
        depth++;
        text.replace(at, end, char + newLine());
      }
    } else if (char === "}" || char === "]") {
      depth--;
      text.replace(at, end, newLine() + char);
    } else if (char === ",") text.replace(at, end, char + newLine());
    else if (char === ":") text.replace(at, end, ": ");
    else if (isSpace(json.charCodeAt(at))) text.replace(at, (end = skipSpace(json, at)), "");
    else end = char === '"' ? stringEnd(json, at) : valueEnd(json, at);
    at = end;
  }
  return text.toString();
}
