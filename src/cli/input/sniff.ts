import { findSyntaxError } from "../../decode/json-syntax.js";
import { likelyEncoding } from "../../decode/text.js";

export const LINE_END = /\r\n|\r|\n/;

/**
 * Whether a file that starts with `head` is one array of items, as opposed to JSON Lines whose items are
 * arrays.
 */
export function holdsOneArray(head: Buffer): boolean {
  const [first = "", second = ""] = firstLines(head);
  return first.startsWith("[") && !(second.startsWith("[") && findSyntaxError(first) === undefined);
}

/** Recognises a file that is not JSON at all, so that this is reported once instead of for each line. */
export function otherFormat(head: Buffer): string | undefined {
  const lines = firstLines(head);
  if (/^[{[]/.test(lines[0] ?? "{")) return undefined;
  const kind = likelyEncoding(head);
  if (kind === "gzip data") return "This is gzip data. Unpack it: gunzip -c FILE | postroom … --file -";
  if (kind !== undefined) return `This looks like ${kind}, not JSON.`;
  if (lines.some((line) => /^[{[]/.test(line))) return undefined;
  const advice = "Convert it to JSON Lines, with one JSON object on each line.";
  if (lines[0]?.startsWith("<")) return `This looks like XML or HTML, not JSON. ${advice}`;
  const rows = lines.filter((line) => /[,;\t|]/.test(line) && findSyntaxError(line) !== undefined);
  const isTable = rows.length * 2 > lines.length;
  return isTable ? `This looks like CSV or another table, not JSON. ${advice}` : undefined;
}

function firstLines(head: Buffer): string[] {
  const lines = head
    .toString()
    .replace(/^[ \t\r\n]+/, "")
    .split(LINE_END, 100);
  return lines
    .map((line) => line.trim())
    .filter(Boolean)
    .slice(0, 10);
}
