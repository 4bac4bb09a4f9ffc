import { isSpace, skipSpace, type Span, stringEnd, valueEnd } from "../decode/json-scan.js";
import { findSpans } from "../decode/json-source.js";
import { findPayloadSource } from "../decode/payload-source.js";
import type { Issue, Letter } from "../records/letter.js";
import { recordOf } from "./record-of.js";

/** A letter's payload, out of its envelope and indented, with its numbers as written. */
export interface PayloadView {
  readonly text: string;
  /** The body is more than this payload. */
  readonly isWrapped: boolean;
  readonly marks: readonly Mark[];
}

/** Where an issue is in the text: at its value, or if that is `missing`, at the nearest thing around it. */
export interface Mark extends Issue, Span {
  readonly missing: boolean;
}

/** Deeper than this, indenting would make the text many times its size. */
const MAX_INDENT = 32;

/** Undefined if the body holds no JSON, or is past `limits` and so must not be parsed. */
export function viewPayload(letter: Letter): PayloadView | undefined {
  if (letter.reason === "too-large") return undefined;
  const source = findPayloadSource(recordOf(letter), letter.type);
  if (source === undefined) return undefined;
  const text = indent(source.text);
  return {
    text,
    isWrapped: Boolean(source.envelope?.field),
    marks: letter.issues.map((issue) => mark(text, issue)),
  };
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
  let text = "";
  let depth = 0;
  const newLine = (): string => `\n${"  ".repeat(Math.min(depth, MAX_INDENT))}`;
  for (let at = 0; at < json.length;) {
    const char = json.charAt(at);
    let end = at + 1;
    if (char === "{" || char === "[") {
      const next = skipSpace(json, end);
      if (json[next] === "}" || json[next] === "]") [text, end] = [text + char + json.charAt(next), next + 1];
      else {
        depth++;
        text += char + newLine();
      }
    } else if (char === "}" || char === "]") {
      depth--;
      text += newLine() + char;
    } else if (char === ",") text += char + newLine();
    else if (char === ":") text += ": ";
    else if (!isSpace(json.charCodeAt(at))) {
      end = char === '"' ? stringEnd(json, at) : valueEnd(json, at);
      text += json.slice(at, end);
    }
    at = end;
  }
  return text;
}
