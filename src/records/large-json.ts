// JSON whose strings may be too long for the heap. A body of 64 MiB can take 128 MB as a string and 384 MB as
// JSON, and `JSON.stringify` and `JSON.parse` each hold both. These functions give the same results, but work on
// a long string in pieces and keep it outside the heap.
import { randomUUID } from "node:crypto";
import { type Bytes, LONG_TEXT, toText } from "./record.js";

/** Up to a million characters of a JSON string. It never ends inside an escape. */
const PIECE = /(?:[^"\\]{1,256}|\\u[\da-fA-F]{4}|\\.){1,4096}/sy;

/** The text of `JSON.stringify(value)`, in one piece unless `value` has a long string in a field of its own. */
export function* jsonPieces(value: unknown): Generator<string> {
  const fields = typeof value === "object" && value !== null ? (value as Record<string, unknown>) : {};
  const long: string[] = [];
  let mark: string | undefined;
  let short = fields;
  for (const name in fields) {
    const field = fields[name];
    if (typeof field !== "string" || field.length < LONG_TEXT || Array.isArray(value)) continue;
    long.push(field);
    short = { ...short, [name]: (mark ??= randomUUID()) };
  }
  if (mark === undefined) {
    yield JSON.stringify(value);
    return;
  }
  for (const [at, between] of JSON.stringify(short).split(mark).entries()) {
    yield between;
    const text = long[at] ?? "";
    for (let start = 0, end; start < text.length; start = end) {
      end = start + LONG_TEXT / 4;
      // Half of a surrogate pair would be written as an escape.
      if ((text.charCodeAt(end - 1) & 0xfc00) === 0xd800 && (text.charCodeAt(end) & 0xfc00) === 0xdc00) end++;
      yield JSON.stringify(text.slice(start, end)).slice(1, -1);
    }
  }
}

/** `JSON.stringify(value)`: as text, or as UTF-8 if it has a long string. */
export function stringifyLarge(value: object): Bytes {
  const pieces = jsonPieces(value);
  const first = pieces.next().value as string;
  const rest = Array.from(pieces, (piece) => Buffer.from(piece));
  return rest.length === 0 ? first : Buffer.concat([Buffer.from(first), ...rest]);
}

/** `JSON.parse`, for text or UTF-8. */
export function parseLarge(json: Bytes): unknown {
  const text = toText(json);
  if (text.length < LONG_TEXT) return JSON.parse(text);
  const long = new Map<unknown, string>();
  let [short, copied] = ["", 0];
  for (let open = text.indexOf('"'); open >= 0;) {
    const cuts = [(PIECE.lastIndex = open + 1)];
    while (PIECE.test(text)) cuts.push(PIECE.lastIndex);
    const close = cuts.at(-1) ?? open;
    if (close - open >= LONG_TEXT && !/^"\s*:/.test(text.slice(close, close + 64))) {
      const mark = randomUUID();
      long.set(mark, unescaped(text, cuts));
      short += text.slice(copied, open + 1) + mark;
      copied = close;
    }
    open = text.indexOf('"', close + 1);
  }
  return JSON.parse(short + text.slice(copied), (_, value: unknown) => long.get(value) ?? value);
}

function unescaped(text: string, cuts: readonly number[]): string {
  let encoding: "latin1" | "utf16le" = "latin1";
  let pieces: Buffer[] = [];
  for (let at = 1; at < cuts.length; at++) {
    const piece = JSON.parse(`"${text.slice(cuts[at - 1], cuts[at])}"`) as string;
    if (encoding === "latin1" && /[\u0100-\uffff]/.test(piece)) {
      encoding = "utf16le";
      pieces = pieces.map((bytes) => Buffer.from(bytes.toString("latin1"), "utf16le"));
    }
    pieces.push(Buffer.from(piece, encoding));
  }
  return Buffer.concat(pieces).toString(encoding);
}
