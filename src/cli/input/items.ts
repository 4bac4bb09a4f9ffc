import { isUtf8 } from "node:buffer";
import { stringEnd } from "../../decode/json-scan.js";
import { findSyntaxError } from "../../decode/json-syntax.js";
import { parseJson } from "../../decode/json.js";
import { Refusal } from "../../decode/refusal.js";
import type { Limits } from "../../decode/settings.js";
import { firstInvalidUtf8 } from "../../decode/text.js";
import { explainBadBytes } from "./encoding.js";
import type { Input } from "./input.js";
import { holdsOneArray, LINE_END, otherFormat } from "./sniff.js";
import { type InputProblem, type Piece, type Place, Splitter } from "./splitter.js";

export type { InputProblem, Place };

/** One JSON value of a file. */
export interface Item extends Place {
  /** Valid JSON as it was written, except that a value on several lines is joined into one. */
  readonly text: string;
  /** What `text` holds, with big integers as bigint. */
  readonly value: unknown;
}

type Explain = ReturnType<typeof explainBadBytes>;
type ItemLimits = Pick<Limits, "bodyBytes" | "depth">;

/** Indentation does not count towards a body, so an item may take more of the file than the limit. */
const ROOM_FOR_LAYOUT = 4;
const MIN_PIECE_BYTES = 1024 * 1024;

/**
 * The items of JSON Lines, of one array, or of pretty-printed values, in order. One that cannot be read comes
 * as an InputProblem, and reading continues.
 */
export async function* readItems(input: Input, limits: ItemLimits): AsyncGenerator<Item | InputProblem> {
  const head = await firstContent(input);
  const problem = otherFormat(head);
  if (problem !== undefined) {
    yield { line: 1, problem };
    return;
  }
  const maxBytes = Math.max(limits.bodyBytes * ROOM_FOR_LAYOUT, MIN_PIECE_BYTES);
  const splitter = new Splitter(holdsOneArray(head), maxBytes);
  const explain = explainBadBytes(input.encoding, head);
  const read = (found: Piece | InputProblem): (Item | InputProblem)[] =>
    "problem" in found ? [found] : readPiece(found, explain, limits);
  for await (const chunk of input.chunks()) {
    for (const found of splitter.write(chunk)) for (const item of read(found)) yield item;
  }
  yield* splitter.end().flatMap(read);
}

/** "line 4", or in an array "line 4, item 2". */
export function describePlace({ line, index }: Place): string {
  return index === undefined ? `line ${line}` : `line ${line}, item ${index}`;
}

async function firstContent(input: Input): Promise<Buffer> {
  for await (const chunk of input.chunks()) if (/[^ \t\r\n]/.test(chunk.toString("latin1"))) return chunk;
  return Buffer.alloc(0);
}

function readPiece(piece: Piece, explain: Explain, limits: ItemLimits): (Item | InputProblem)[] {
  const { bytes, line, lastLine, index } = piece;
  if (bytes === undefined) {
    const doubt = lastLine > line ? ` It runs to line ${lastLine}, so a closing bracket may be missing.` : "";
    return [{ line, index, problem: tooLarge(limits) + doubt }];
  }
  // Concatenated files each have their own byte-order mark.
  const start = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf ? 3 : 0;
  if (start === bytes.length) return [];
  const item = isUtf8(bytes)
    ? readText(bytes.toString("utf8", start), piece, limits)
    : undecodable(bytes, piece, explain);
  if (!("problem" in item) || lastLine === line || index !== undefined) return [item];

  // This is either pretty-printed JSON, or a truncated line together with the lines that follow it.
  const lines = bytes.toString("latin1", start).split(LINE_END);
  if (/^[{[]\s*$/.test(lines[0] ?? "") || /^\s*"|^\s+\S/.test(lines[1] ?? "")) return [item];
  return lines.flatMap((text, at) => {
    const own = { line: line + at, lastLine: line + at, bytes: Buffer.from(text, "latin1") };
    return /^[ \t]*$/.test(text) ? [] : readPiece(own, explain, limits);
  });
}

function readText(source: string, { line, lastLine, index }: Piece, limits: ItemLimits): Item | InputProblem {
  const text = lastLine > line ? withoutLayout(source) : source;
  if (text.length * 3 > limits.bodyBytes && Buffer.byteLength(text.trimEnd()) > limits.bodyBytes) {
    return { line, index, problem: tooLarge(limits) };
  }
  try {
    // Parse the original source: removing its whitespace could turn invalid JSON into valid JSON.
    return { line, index, value: parseJson(source, limits.depth, "The item"), text: text.trimEnd() };
  } catch (thrown) {
    if (!(thrown instanceof Refusal)) throw thrown;
    return thrown.reason === "malformed"
      ? notJson(source, { line, index })
      : { line, index, problem: thrown.message };
  }
}

function withoutLayout(text: string): string {
  let joined = "";
  for (let at = 0; at < text.length;) {
    const quote = text.indexOf('"', at);
    joined += text.slice(at, quote < 0 ? undefined : quote).replace(/[ \t\r\n]+/g, "");
    if (quote < 0) break;
    at = stringEnd(text, quote);
    joined += text.slice(quote, at);
  }
  return joined;
}

function notJson(text: string, { line, index }: Place): InputProblem {
  const { offset, problem } = findSyntaxError(text) ?? { offset: 0, problem: "it cannot be parsed" };
  if (offset >= text.length) return { line, index, problem: `Not JSON: ${problem}.` };
  const before = text.slice(0, offset).split(LINE_END);
  const knowsColumn = index === undefined || before.length > 1;
  const column = knowsColumn ? ` (column ${(before.at(-1) ?? "").length + 1})` : "";
  return { line: line + before.length - 1, index, problem: `Not JSON: ${problem}${column}.` };
}

function undecodable(bytes: Buffer, { line, index }: Place, explain: Explain): InputProblem {
  const linesBefore = bytes.toString("latin1", 0, firstInvalidUtf8(bytes)).split(LINE_END).length - 1;
  return { line: line + linesBefore, index, problem: explain(bytes) };
}

function tooLarge(limits: ItemLimits): string {
  return `The item is too large: the limit is ${limits.bodyBytes} bytes (limits.bodyBytes).`;
}
