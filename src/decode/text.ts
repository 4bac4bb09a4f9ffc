import { isUtf8 } from "node:buffer";
import { type Bytes, toBuffer } from "../records/record.js";
import { Refusal } from "./refusal.js";

const BOM = 0xfeff;

/**
 * The text in `bytes`, without its byte-order mark: UTF-8, or UTF-16 with a mark. Nothing is ever replaced;
 * other bytes are refused. `subject` begins the refusal's sentence, as in "The body".
 */
export function readText(bytes: Bytes, subject: string): string {
  const text = typeof bytes === "string" ? bytes : decode(toBuffer(bytes), subject);
  return text.charCodeAt(0) === BOM ? text.slice(1) : text;
}

function decode(bytes: Buffer, subject: string): string {
  const text = bytes.toString();
  if (!text.includes("\ufffd") || isUtf8(bytes)) return text;
  const guess = likelyEncoding(bytes);
  if (guess === "UTF-16LE" || guess === "UTF-16BE") return decodeUtf16(bytes, guess, subject);
  throw new Refusal(
    "malformed",
    `${subject} is not UTF-8: the byte at offset ${firstInvalidUtf8(bytes)} is invalid. It looks like ` +
      `${guess ?? "Windows-1252 or another legacy code page"}. ` +
      "Have the producer write UTF-8, or give the type a codec.",
  );
}

function decodeUtf16(bytes: Buffer, encoding: "UTF-16LE" | "UTF-16BE", subject: string): string {
  const units = bytes.subarray(0, bytes.length - (bytes.length % 2));
  const text = (encoding === "UTF-16LE" ? units : Buffer.from(units).swap16()).toString("utf16le");
  const lone = text.search(/\p{Surrogate}/u);
  if (lone < 0 && units.length === bytes.length) return text;
  throw new Refusal(
    "malformed",
    `${subject} has the byte-order mark of ${encoding}, but half a character at offset ` +
      `${lone < 0 ? units.length : lone * 2}.`,
  );
}

/** The offset of the first byte that is not part of a valid UTF-8 character, or -1. */
export function firstInvalidUtf8(bytes: Buffer): number {
  const text = bytes.toString();
  let offset = 0;
  let counted = 0;
  for (let at = text.indexOf("\ufffd"); at >= 0; at = text.indexOf("\ufffd", at + 1)) {
    offset += Buffer.byteLength(text.slice(counted, at));
    counted = at;
    // The bytes may contain a real U+FFFD, which is valid.
    if (bytes[offset] !== 0xef || bytes[offset + 1] !== 0xbf || bytes[offset + 2] !== 0xbd) return offset;
  }
  return -1;
}

/** Tried in order on the first bytes, as hex. */
const SIGNATURES = [
  [/^fffe0000/, "UTF-32LE"],
  [/^0000feff/, "UTF-32BE"],
  [/^fffe/, "UTF-16LE"],
  [/^feff/, "UTF-16BE"],
  [/^(?:(?!00)..000000){2}/, "UTF-32LE with no byte-order mark"],
  [/^(?:000000(?!00)..){2}/, "UTF-32BE with no byte-order mark"],
  [/^(?:(?!00)..00){2}/, "UTF-16LE with no byte-order mark"],
  [/^(?:00(?!00)..){2}/, "UTF-16BE with no byte-order mark"],
  [/^1f8b/, "gzip data"],
  [/^28b52ffd/, "zstd data"],
  [/^504b0304/, "a ZIP archive or an Excel workbook"],
  [/^aced0005/, "a serialized Java object"],
  [/^(?:..)*?0[0-8]/, "binary data"],
] as const;

export type LikelyEncoding = (typeof SIGNATURES)[number][1];

/** What the first bytes suggest, unless they look like text in a single-byte encoding. */
export function likelyEncoding(bytes: Buffer): LikelyEncoding | undefined {
  const start = bytes.toString("hex", 0, 64);
  return SIGNATURES.find(([signature]) => signature.test(start))?.[1];
}
