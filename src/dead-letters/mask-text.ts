// Finding a masked value again in text that a user's code made from it.
import { opensJson } from "../decode/envelopes.js";
import { MASK } from "../decode/mask.js";
import { stringEnd } from "../decode/json-scan.js";
import { type Bytes, toBuffer } from "../records/record.js";

export type TextMask = (text: string) => string;

/** A shorter value is masked only where it stands alone: "42" is part of too many other things. */
const DISTINCTIVE = 5;

/** The strings and numbers in JSON source, in each spelling that an error may give them. */
export function secretsIn(source: string, layers = 3): string[] {
  const secrets: string[] = [];
  const starts = /"|-?\d[\d.eE+-]*/g;
  for (let found = starts.exec(source); found !== null; found = starts.exec(source)) {
    if (found[0] !== '"') {
      secrets.push(found[0], String(Number(found[0])));
      continue;
    }
    const end = (starts.lastIndex = stringEnd(source, found.index));
    if (/^\s*:/.test(source.slice(end, end + 16))) continue;
    const text = parseString(source.slice(found.index, end));
    secrets.push(
      text,
      text.trim(),
      JSON.stringify(text).slice(1, -1),
      encodeURIComponent(toBuffer(text).toString()),
    );
    if (layers > 0 && opensJson(text)) for (const inner of secretsIn(text, layers - 1)) secrets.push(inner);
  }
  return secrets;
}

/** Masks each of `secrets`, in any letter case. */
export function maskSecrets(secrets: readonly string[]): TextMask {
  const sought = [...new Set(secrets)].filter((secret) => secret.trim() !== "");
  const folded = sought
    .sort((a, b) => b.length - a.length)
    .map((secret) => [secret, secret.toLowerCase()] as const);
  return (text) => {
    const lower = text.toLowerCase();
    const patterns = folded.flatMap(([secret, fold]) => {
      return [...(lower.includes(fold) ? [patternOf(secret)] : []), ...cutShort(secret, text)];
    });
    if (patterns.length === 0) return text;
    return text.replace(new RegExp([escape(MASK), ...patterns].join("|"), "giu"), MASK);
  };
}

/**
 * For a body that is not JSON, where nothing says which bytes are secret: after `first`, masks every word
 * that the body holds too. Avro and Protobuf keep their strings as they are.
 */
export function maskWordsOf(body: Bytes, first: TextMask): TextMask {
  const bytes = toBuffer(body);
  const words = /\[redacted\]|[\p{L}\p{N}]+(?:[@._+-][\p{L}\p{N}]+)*/gu;
  return (text) =>
    first(text).replace(words, (word) => (word.length >= 3 && bytes.includes(word) ? MASK : word));
}

function patternOf(secret: string): string {
  if (secret.length >= DISTINCTIVE) return escape(secret);
  const neighbour = /^\d+$/.test(secret) ? "\\p{N}" : "[\\p{L}\\p{N}]";
  return `(?<!${neighbour})${escape(secret)}(?!${neighbour})`;
}

/** An error that was clipped may end in the first part of a secret. */
function cutShort(secret: string, text: string): string[] {
  const head = secret.slice(0, DISTINCTIVE);
  if (head.length < DISTINCTIVE || !text.includes("…")) return [];
  for (let at = text.indexOf(head); at >= 0; at = text.indexOf(head, at + 1)) {
    const end = text.indexOf("…", at);
    if (end > at && secret.startsWith(text.slice(at, end))) return [`${escape(text.slice(at, end))}(?=…)`];
  }
  return [];
}

function escape(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&");
}

/** Text that only looked like JSON may not parse. */
function parseString(source: string): string {
  try {
    return JSON.parse(source) as string;
  } catch {
    return source.slice(1).replace(/"$/, "");
  }
}
