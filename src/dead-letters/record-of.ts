import type { Letter } from "../records/letter.js";
import { recordFromJson } from "../records/record-json.js";
import type { Bytes, QueueRecord } from "../records/record.js";

/** The record that a replay puts back: as it was, with what it must remember of having been a letter. */
export function recordOf(letter: Letter, restart = false): QueueRecord {
  const { redact, originalBody, originalBodyBase64 } = letter;
  return {
    ...recordFromJson(letter),
    id: letter.messageId,
    type: letter.recordType,
    jobName: letter.jobName,
    replay: {
      replays: letter.replays + 1,
      completed: restart ? [] : letter.completed,
      ...(redact !== undefined && { redact }),
      ...(originalBody !== undefined && { originalBody }),
      ...(originalBodyBase64 !== undefined && { originalBodyBase64 }),
    },
  };
}

/** Undefined if the letter was never edited. */
export function originalBodyOf({ originalBody, originalBodyBase64 }: Letter): Bytes | null | undefined {
  return originalBodyBase64 === undefined ? originalBody : Buffer.from(originalBodyBase64, "base64");
}
