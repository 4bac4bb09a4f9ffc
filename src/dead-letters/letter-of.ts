import { createHash } from "node:crypto";
import type { Dead } from "../dispatch/outcome.js";
import type { Run } from "../dispatch/run.js";
import { type Letter, LETTER_FORMAT } from "../records/letter.js";
import { originOf, withoutOrigin } from "../records/origin.js";
import { recordToJson } from "../records/record-json.js";
import { redactedPaths, redactWholeOf } from "../redaction/run.js";
import { causeOf } from "./cause.js";

/** The letter for a message that is dead. `source` is its delivery's. It never throws. */
export function letterOf(run: Run, dead: Dead, source: string): Letter {
  const { record, queue } = run;
  const { replay } = record;
  const replays = replay?.replays ?? 0;
  const { key, ...content } = recordToJson({ ...record, headers: withoutOrigin(record.headers) });
  const origin = originOf(run, source);
  const redact = redactedPaths(run, dead.type);
  const letter: Letter = {
    version: LETTER_FORMAT,
    id: letterId(queue, source, replays),
    messageId: run.id,
    queue,
    type: dead.type,
    key,
    reason: dead.reason,
    cause: causeOf(dead, run.wireValue, [run.id, key ?? ""]),
    step: dead.step,
    completed: run.ledger.completed,
    failures: dead.failures,
    error: dead.error,
    issues: dead.issues,
    attempts: dead.attempts,
    replays,
    failedAt: new Date().toISOString(),
    source,
    ...(record.type !== undefined && { recordType: record.type }),
    ...(record.jobName !== undefined && { jobName: record.jobName }),
    ...(origin !== undefined && { origin }),
    ...(replay?.restartOf !== undefined && { restartOf: replay.restartOf }),
    ...(redact.length > 0 && { redact }),
    ...content,
    ...(replay?.originalBody !== undefined && { originalBody: replay.originalBody }),
    ...(replay?.originalBodyBase64 !== undefined && { originalBodyBase64: replay.originalBodyBase64 }),
  };
  const redactWhole = redactWholeOf(run, letter);
  return redactWhole ? { ...letter, redactWhole } : letter;
}

/** 80 bits, because a letter whose id is taken is not stored. */
function letterId(queue: string, source: string, replays: number): string {
  const identity = JSON.stringify([queue, source, replays]);
  return createHash("sha256").update(identity).digest("hex").slice(0, 20);
}
