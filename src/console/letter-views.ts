import { isUtf8 } from "node:buffer";
import { clip } from "../base/describe-error.js";
import type { EditVerdict } from "../dead-letters/check-edit.js";
import type { LetterView } from "../dead-letters/payload-view.js";
import { originalBodyOf, recordOf } from "../dead-letters/record-of.js";
import { findSpans } from "../decode/json-source.js";
import { readJson } from "../decode/payload-source.js";
import type { Letter } from "../records/letter.js";
import { type Bytes, toBuffer } from "../records/record.js";
import type { Excerpt, Opened, Row, Verdict } from "./protocol.js";

/** Browsers become slow with more text than this. An export contains the whole body. */
const TEXT_BYTES = 2 ** 20;
const HEX_BYTES = 16 * 1024;

export function rowOf({ id, messageId, type, key, reason, step, failedAt, replays, error }: Letter): Row {
  const short = (text: string | null): string | null => text && clip(text, 200);
  return {
    id,
    messageId: clip(messageId, 200),
    type: short(type),
    key: short(key),
    reason,
    step,
    failedAt,
    replays,
    error: clip(error.message, 400),
  };
}

export function openedOf({ letter, payload, unavailable }: LetterView): Opened {
  const body = excerptOf(recordOf(letter).body);
  const bodies = {
    body: undefined,
    bodyBase64: undefined,
    originalBody: undefined,
    originalBodyBase64: undefined,
  };
  return {
    letter: { ...letter, ...bodies },
    payload: body === null || body.bytes > TEXT_BYTES ? null : (payload ?? null),
    unavailable,
    body,
    original: excerptOf(originalBodyOf(letter) ?? null),
  };
}

/** Adds where each issue is in the edited body: at its value, or for a missing one at its parent. */
export function locateIssues(verdict: EditVerdict, body: string | undefined): Verdict {
  if (verdict.passes || body === undefined || readJson(body)?.text !== body) return verdict;
  const find = (path: string): number =>
    path === "" ? 0 : (findSpans(body, path).at(-1)?.start ?? find(path.replace(/\.?[^.]*$/, "")));
  return { ...verdict, issues: verdict.issues.map((issue) => ({ ...issue, at: find(issue.path) })) };
}

function excerptOf(body: Bytes | null): Excerpt | null {
  if (body === null) return null;
  const bytes = toBuffer(body);
  // A zero byte means binary data, even where it is valid UTF-8.
  const isText = isUtf8(bytes) && !bytes.includes(0);
  return {
    bytes: bytes.length,
    text: isText ? clip(bytes.toString("utf8", 0, TEXT_BYTES + 4), TEXT_BYTES) : null,
    isTextCut: isText && bytes.length > TEXT_BYTES,
    base64: bytes.toString("base64", 0, HEX_BYTES),
  };
}
