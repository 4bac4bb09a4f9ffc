import { isAscii, isUtf8 } from "node:buffer";
import iconv from "iconv-lite";
import { ConfigError } from "../../base/config-error.js";
import { printable } from "../../base/printable.js";
import { likelyEncoding } from "../../decode/text.js";

export const UTF8 = "UTF-8";

/**
 * A byte that is never valid in UTF-8. It replaces what could not be decoded, so that the line is rejected.
 */
const INVALID = Buffer.of(0xff);

/** The encoding that `--encoding` names. */
export function namedEncoding(name: string): string {
  const folded = name.toLowerCase().replace(/[^a-z\d]/g, "");
  if (/^(?:utf8(?:sig|bom)?|cp65001)$/.test(folded)) return UTF8;
  if (/^(?:utf16|ucs2)(?:le)?$/.test(folded)) return "UTF-16LE";
  if (folded === "utf16be") return "UTF-16BE";
  const shown = printable(name);
  if (iconv.encodingExists(name) && !/^(?:base64|hex)$/.test(folded)) return shown;
  throw new ConfigError(
    `--encoding does not know "${shown}". Give a name such as windows-1252, iso-8859-2, shift_jis or utf-16le.`,
  );
}

/**
 * In order of precedence: a byte-order mark, then `given`, then the zero bytes typical of UTF-16 or UTF-32.
 */
export function detectEncoding(head: Buffer, given: string | undefined): { name: string; markBytes: number } {
  if (head.toString("hex", 0, 3) === "efbbbf") return { name: UTF8, markBytes: 3 };
  const [, name, bits, unmarked] = /^(UTF-(\d+)[LB]E)( .*)?$/.exec(likelyEncoding(head) ?? "") ?? [];
  if (name !== undefined && unmarked === undefined) return { name, markBytes: Number(bits) / 8 };
  return { name: given ?? name ?? UTF8, markBytes: 0 };
}

/** A converter for one stream: give it each chunk in turn, and undefined at the end. */
export function toUtf8(encoding: string): (chunk: Buffer | undefined) => Buffer {
  if (encoding === UTF8) return (chunk) => chunk ?? Buffer.alloc(0);
  const decoder = iconv.getDecoder(encoding);
  const unitBytes = encoding.startsWith("UTF-16") ? 2 : encoding.startsWith("UTF-32") ? 4 : 1;
  // iconv-lite never fails: it leaves half a UTF-16 character as it is, and makes anything else U+FFFD.
  const damage = unitBytes === 2 ? /\p{Surrogate}/u : /[\ufffd\p{Surrogate}]/u;
  let total = 0;
  let half = "";
  return (chunk) => {
    total += chunk?.length ?? 0;
    const text = half + (chunk === undefined ? (decoder.end() ?? "") : decoder.write(chunk));
    // The other half of this character may open the next chunk.
    half = chunk !== undefined && /[\ud800-\udbff]/.test(text.slice(-1)) ? text.slice(-1) : "";
    const whole = text.slice(0, text.length - half.length);
    const parts = whole.split(damage).flatMap((part) => [Buffer.from(part), INVALID]);
    const isCutShort = chunk === undefined && total % unitBytes !== 0;
    return Buffer.concat(isCutShort ? parts : parts.slice(0, -1));
  };
}

export function damaged(encoding: string): string {
  return `Some bytes are no character in ${encoding}. The file is damaged, or in another encoding.`;
}

/**
 * Builds the error text for items that are not valid UTF-8. The file was read as `encoding` and starts with
 * `head`.
 */
export function explainBadBytes(encoding: string, head: Buffer): (item: Buffer) => string {
  if (encoding !== UTF8) return () => damaged(encoding);
  const lines = head
    .toString("latin1")
    .split(/[\r\n]/)
    .map((line) => Buffer.from(line, "latin1"));
  // Advising --encoding here would garble the lines that are right.
  if (lines.some((line) => !isAscii(line) && isUtf8(line))) {
    return () =>
      "Not UTF-8, though other lines are. This line is probably in Windows-1252 or a similar encoding. Convert it to UTF-8.";
  }
  return (item) => {
    // Western text has isolated non-ASCII bytes, while other scripts have long runs of them.
    const isWestern = !/[\x80-\xff]{4}/.test(item.toString("latin1"));
    const [guess, flag] = isWestern
      ? ["Windows-1252 or another legacy code page", "windows-1252"]
      : ["a legacy code page such as Windows-1251, GBK or Shift JIS", "gbk"];
    return `Not UTF-8. It looks like ${guess}: name it, as in --encoding ${flag}, or save the file as UTF-8.`;
  };
}
