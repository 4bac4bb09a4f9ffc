import type { Letter } from "../records/letter.js";
import { recordFromJson } from "../records/record-json.js";
import type { Bytes, QueueRecord, ReplayInfo } from "../records/record.js";

/**
 * The record that a replay enqueues: the original record, plus the state that it keeps from the dead letter.
 */
export function recordOf(letter: Letter, restart = false): QueueRecord {
  // Avoids object spread, which showed up in profiles: this runs for every dead letter of a replay or a
  // search.
  const { key, headers, body } = recordFromJson(letter);
  const replay: { -readonly [Field in keyof ReplayInfo]: ReplayInfo[Field] } = {
    replays: letter.replays + 1,
    completed: restart ? [] : letter.completed,
  };
  if (letter.origin !== undefined) replay.origin = letter.origin;
  const restartOf = restart ? letter.id : letter.restartOf;
  if (restartOf !== undefined) replay.restartOf = restartOf;
  if (letter.redact !== undefined) replay.redact = letter.redact;
  if (letter.originalBody !== undefined) replay.originalBody = letter.originalBody;
  if (letter.originalBodyBase64 !== undefined) replay.originalBodyBase64 = letter.originalBodyBase64;
  // A step failed, so the validators have accepted this body.
  if (letter.step !== null && originalBodyOf(letter) !== undefined) replay.validated = true;
  return {
    body,
    key,
    headers,
    id: letter.messageId,
    type: letter.recordType,
    jobName: letter.jobName,
    replay,
  };
}

/** Undefined if the dead letter was never edited. */
export function originalBodyOf({ originalBody, originalBodyBase64 }: Letter): Bytes | null | undefined {
  return originalBodyBase64 === undefined ? originalBody : Buffer.from(originalBodyBase64, "base64");
}
