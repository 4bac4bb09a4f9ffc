import stringWidth from "string-width";
import { printable } from "../../../base/printable.js";
import type { LetterView, Mark, PayloadView } from "../../../dead-letters/payload-view.js";
import { originalBodyOf, recordOf } from "../../../dead-letters/record-of.js";
import { listIssues } from "../../../decode/refusal.js";
import type { Letter } from "../../../records/letter.js";
import { bytesToJson } from "../../../records/record-json.js";
import { type Bytes, byteLength, toBuffer } from "../../../records/record.js";
import { paint } from "../../output/print.js";
import { cut } from "../../output/table.js";
import { count, number } from "../../output/words.js";
import { columns, wrap } from "./wording.js";

/** On a terminal, a longer payload is folded around its failing fields. */
const LINES_ON_SCREEN = 40;
const CONTEXT = 2;
const NARROWEST_NOTE = 40;
const TEXT_ON_SCREEN = 2000;
const BYTES_DUMPED = 256;
const PIECE = 2 ** 18;

/** One or more lines. A long text comes in pieces, since escaping can make it six times as large. */
export type Block = string | Generator<string>;

const HEADINGS = { body: "Payload", part: "Payload, out of its envelope", decoded: "Payload, decoded" };

/** The payload with a pointer at each issue, or else the body as it is. */
export function bodyLines({ letter, payload, unavailable }: LetterView): Block[] {
  if (payload) return [paint("bold", HEADINGS[payload.origin]), ...payloadLines(payload)];
  const { body } = recordOf(letter);
  const offset = letter.masked
    ? undefined
    : /^The body is not JSON: .*\(at offset (\d+)\)/.exec(letter.error.message)?.[1];
  return [
    ...(unavailable === undefined ? [] : wrap(unavailable, 0).map((line) => paint("yellow", line))),
    paint("bold", letter.masked ? "Body" : `Body, ${count(byteLength(body), "byte")}`),
    ...(typeof body === "string" && body !== "" && offset !== undefined
      ? pointAt(body, Number(offset))
      : rawLines(body)),
    ...letter.issues.flatMap((issue) => wrap(listIssues([issue]), 2).map((line) => paint("red", line))),
  ];
}

export function originalLines(letter: Letter): Block[] {
  const original = originalBodyOf(letter);
  return original === undefined ? [] : [paint("bold", "Body before the first edit"), ...rawLines(original)];
}

function payloadLines({ text, marks }: PayloadView): string[] {
  const lines = text.split("\n");
  const marksAt = new Map<number, Mark[]>();
  for (const mark of marks) {
    const at = text.slice(0, mark.start).split("\n").length - 1;
    marksAt.set(at, [...(marksAt.get(at) ?? []), mark]);
  }
  const kept =
    process.stdout.isTTY && lines.length > LINES_ON_SCREEN
      ? linesToKeep(lines, [...marksAt.keys()])
      : undefined;
  const shown: string[] = [];
  let folded = 0;
  for (const [at, line] of lines.entries()) {
    // A single line is never folded, since the marker would take as much room as the line.
    if (kept && !kept.has(at) && !(kept.has(at - 1) && kept.has(at + 1))) {
      folded++;
      continue;
    }
    if (folded > 0) shown.push(paint("dim", `  ${" ".repeat(indentOf(line))}… ${count(folded, "line")}`));
    folded = 0;
    const here = marksAt.get(at) ?? [];
    const visible = cut(printable(line), columns() - 2);
    shown.push(here.length > 0 ? `${paint("red", ">")} ${paint("bold", visible)}` : `  ${visible}`);
    for (const mark of here) shown.push(...pointer(mark, text, visible));
  }
  return kept ? [...shown, paint("dim", "Pipe this to less to see every line.")] : shown;
}

/**
 * Keeps each marked line, its neighbours and the opening lines of its parents. Without marks, keeps the
 * start.
 */
function linesToKeep(lines: readonly string[], marked: readonly number[]): Set<number> {
  const kept = new Set([0, lines.length - 1]);
  if (marked.length === 0) for (let at = 0; at < LINES_ON_SCREEN; at++) kept.add(at);
  for (const line of marked) {
    for (let at = line - CONTEXT; at <= line + CONTEXT; at++) kept.add(at);
    for (let at = line, depth = Infinity; at >= 0; at--) {
      const indent = indentOf(lines[at] ?? "");
      if (indent < depth) kept.add(at);
      depth = Math.min(depth, indent);
    }
  }
  return kept;
}

function pointer({ path, message, start, end, missing }: Mark, text: string, line: string): string[] {
  const lineStart = start === 0 ? 0 : text.lastIndexOf("\n", start - 1) + 1;
  const column = Math.min(stringWidth(printable(text.slice(lineStart, start))), stringWidth(line) - 1);
  const value = text
    .slice(start, Math.min(end, start + 40))
    .split("\n", 1)
    .join("");
  const carets = "^".repeat(Math.max(Math.min(stringWidth(printable(value)), stringWidth(line) - column), 1));
  const words = missing ? `${path} is missing: ${message}` : message;
  const lead = `  ${" ".repeat(column)}${carets}`;
  const isBeside = columns() - lead.length > Math.min(words.length, NARROWEST_NOTE);
  const [first = "", ...rest] = wrap(words, isBeside ? lead.length + 1 : indentOf(line) + 4);
  const lines = isBeside ? [lead + first.slice(lead.length), ...rest] : [lead, first, ...rest];
  return lines.map((each) => paint("red", each));
}

function indentOf(line: string): number {
  return line.length - line.trimStart().length;
}

/** The text around a syntax problem. Offsets do not count a byte-order mark. */
function pointAt(body: string, offset: number): Block[] {
  const text = body.replace(/^\ufeff/, "");
  const reach = Math.min(Math.floor((columns() - 6) / 2), 60);
  const flat = (part: string): string => printable(part.replace(/[\n\r\t]/g, " "));
  const before = (offset > reach ? "…" : "") + flat(text.slice(Math.max(offset - reach, 0), offset));
  const after = flat(text.slice(offset, offset + reach)) + (text.length > offset + reach ? "…" : "");
  const isWhole = offset <= reach && text.length <= offset + reach;
  return [
    ...(isWhole ? [] : [...rawLines(body), ""]),
    `${paint("red", ">")} ${before}${after}`,
    paint("red", `  ${" ".repeat(stringWidth(before))}^ offset ${number(offset)}`),
  ];
}

function rawLines(body: Bytes | null): Block[] {
  if (body === null) return ["  (none: a tombstone)"];
  if (body.length === 0) return ["  (empty)"];
  const text = bytesToJson(body);
  // eslint-disable-next-line no-control-regex -- a zero byte means binary data, even where it is valid UTF-8
  if (typeof text !== "string" || /\u0000/.test(text)) return hexDump(toBuffer(body));
  const shown = process.stdout.isTTY ? text.slice(0, TEXT_ON_SCREEN) : text;
  const more = `  … ${count(text.length - shown.length, "more character")}. Pipe this to less to see all.`;
  return shown.length < text.length ? [indented(shown), paint("dim", more)] : [indented(text)];
}

function* indented(text: string): Generator<string> {
  yield "  ";
  for (let start = 0, end; start < text.length; start = end) {
    end = start + PIECE;
    // Neither a line break nor a surrogate pair may be split.
    if (/[\n\udc00-\udfff]/.test(text.charAt(end))) end++;
    yield text.slice(start, end).split(/\r?\n/).map(printable).join("\n  ");
  }
}

function hexDump(bytes: Buffer): string[] {
  const lines: string[] = [];
  for (let at = 0; at < Math.min(bytes.length, BYTES_DUMPED); at += 16) {
    const row = bytes.subarray(at, at + 16);
    const hex = row.toString("hex").replace(/../g, "$& ").padEnd(48);
    lines.push(
      `  ${paint("dim", at.toString(16).padStart(4, "0"))}  ${hex} ${row.toString("latin1").replace(/[^ -~]/g, ".")}`,
    );
  }
  const more = `  … ${count(bytes.length - BYTES_DUMPED, "more byte")}, which --json has.`;
  return bytes.length > BYTES_DUMPED ? [...lines, paint("dim", more)] : lines;
}
