import { BACKSLASH, QUOTE, skipSpace } from "./json-scan.js";

/** Why a text is not JSON. Unlike the errors of `JSON.parse`, it has an offset and quotes nothing. */
export interface JsonSyntaxError {
  readonly offset: number;
  /** A clause, such as "there is a trailing comma". */
  readonly problem: string;
}

const TRAILING_COMMA = "there is a trailing comma";
const WORD = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?(?![\w.])|true|false|null/y;
const ESCAPE = /\\(?:["\\/bfnrt]|u[\da-fA-F]{4})/y;

/** Common mistakes that people and lax serializers make when writing JSON. */
const COMMON_MISTAKES = [
  [/^\/[/*]|^#/, "there is a comment, which JSON does not allow"],
  [/^'/, "there is a single quote where JSON needs a double quote"],
  [/^[\u2018\u2019\u201c-\u201e]/, "there is a curly quote where JSON needs a straight double quote"],
  [/^(?:NaN|-?Infinity)\b/, "there is a NaN or Infinity, which JSON does not have"],
  [/^(?:True|False|None|undefined)\b/, "there is a word that JSON spells true, false or null"],
  [/^\ufeff/, "there is a stray byte-order mark"],
  [/^[\u00a0\u2000-\u200b\u202f\u3000]/, "there is a no-break or other special space"],
  [/^```/, "there is a Markdown code fence"],
  [/^</, "there is XML or HTML"],
] as const;

/** The first syntax error in `text`, or undefined if `JSON.parse` accepts it. */
export function findSyntaxError(text: string): JsonSyntaxError | undefined {
  const closers: string[] = [];
  let at: number | JsonSyntaxError = skipSpace(text, 0);
  if (at === text.length) return { offset: 0, problem: "it is empty" };
  do {
    at = closers.at(-1) === "}" ? afterName(text, at) : at;
    if (typeof at !== "number") return at;
    const closer: string | undefined = text[at] === "{" ? "}" : text[at] === "[" ? "]" : undefined;
    if (closer === undefined) at = afterScalar(text, at);
    else {
      closers.push(closer);
      at = skipSpace(text, at + 1);
      if (text[at] !== closer) continue;
    }
    if (typeof at === "number") at = nextEntry(text, at, closers);
    if (typeof at !== "number") return at;
  } while (closers.length > 0);
  if (text[at] === "," && skipSpace(text, at + 1) === text.length)
    return { offset: at, problem: TRAILING_COMMA };
  return at === text.length ? undefined : syntaxError(text, at, "more text follows the value");
}

/** Skips the brackets that close after a value, and the comma before the next one. */
function nextEntry(text: string, from: number, closers: string[]): number | JsonSyntaxError {
  let at = skipSpace(text, from);
  while (closers.length > 0 && text[at] === closers.at(-1)) {
    closers.pop();
    at = skipSpace(text, at + 1);
  }
  const closer = closers.at(-1);
  if (closer === undefined) return at;
  if (text[at] !== ",") return syntaxError(text, at, `a comma or ${closer} is missing`);
  const next = skipSpace(text, at + 1);
  return text[next] === closer ? { offset: at, problem: TRAILING_COMMA } : next;
}

function afterName(text: string, start: number): number | JsonSyntaxError {
  if (text[start] !== '"') return syntaxError(text, start, "a field name in double quotes is missing");
  const end = afterString(text, start);
  if (typeof end !== "number") return end;
  const colon = skipSpace(text, end);
  return text[colon] === ":" ? skipSpace(text, colon + 1) : syntaxError(text, colon, "a colon is missing");
}

function afterScalar(text: string, start: number): number | JsonSyntaxError {
  if (text[start] === '"') return afterString(text, start);
  WORD.lastIndex = start;
  if (WORD.test(text)) return WORD.lastIndex;
  const isNumber = /[\d.+-]/.test(text.charAt(start));
  return syntaxError(text, start, isNumber ? "a number is badly written" : "a JSON value is missing");
}

function afterString(text: string, start: number): number | JsonSyntaxError {
  for (let at = start + 1; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) return at + 1;
    if (code < 0x20) return { offset: at, problem: "a string holds a raw line break or control character" };
    if (code !== BACKSLASH) continue;
    ESCAPE.lastIndex = at;
    if (!ESCAPE.test(text)) return { offset: at, problem: "a backslash begins no valid escape" };
    at = ESCAPE.lastIndex - 1;
  }
  return syntaxError(text, text.length, "");
}

function syntaxError(text: string, offset: number, problem: string): JsonSyntaxError {
  if (offset >= text.length) return { offset, problem: "it is cut short" };
  const found = text.slice(offset, offset + 12);
  return { offset, problem: COMMON_MISTAKES.find(([habit]) => habit.test(found))?.[1] ?? problem };
}
