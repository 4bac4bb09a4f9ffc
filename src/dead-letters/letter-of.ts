import { createHash } from "node:crypto";
import { clip } from "../base/describe-error.js";
import type { Dead } from "../dispatch/outcome.js";
import type { Run } from "../dispatch/run.js";
import { type Letter, LETTER_FORMAT } from "../records/letter.js";
import { originOf, type Received, withoutOrigin } from "../records/origin.js";
import { recordToJson } from "../records/record-json.js";
import type { QueueRecord } from "../records/record.js";
import { redactedPaths, redactWholeOf } from "../redaction/run.js";
import { causeOf } from "./cause.js";

/** Builds the dead letter for a failed message. `source` identifies the delivery. It never throws. */
export function letterOf(run: Run, dead: Dead, source: string): Letter {
  const facts = { messageId: run.id, completed: run.ledger.completed, redact: redactedPaths(run, dead.type) };
  const letter = assemble(run, dead, source, facts, run.wireValue);
  const redactWhole = redactWholeOf(run, letter);
  return redactWhole ? { ...letter, redactWhole } : letter;
}

/** The dead letter for an outbox row that the broker refuses. `source` names the row, and `redact` its secrets. */
export function rejectedLetter(
  queue: string,
  record: QueueRecord,
  source: string,
  reason: string,
  redact: readonly string[],
): Letter {
  const error = { name: "RecordRefusedError", message: clip(reason, 2048), stack: "" };
  const failure = { step: null, reason: "rejected", error, attempts: 1 } as const;
  const dead: Dead = { ...failure, kind: "dead", type: record.type ?? null, issues: [], failures: [failure] };
  return assemble({ queue, record, wireId: undefined }, dead, source, {
    messageId: record.id ?? source,
    completed: record.replay?.completed ?? [],
    redact: [...new Set([...redact, ...(record.replay?.redact ?? [])])],
  });
}

function assemble(
  received: Received,
  dead: Dead,
  source: string,
  { messageId, completed, redact }: Required<Pick<Letter, "messageId" | "completed" | "redact">>,
  payload?: unknown,
): Letter {
  const { record, queue } = received;
  const { replay } = record;
  const replays = replay?.replays ?? 0;
  const { key, ...content } = recordToJson({ ...record, headers: withoutOrigin(record.headers) });
  const origin = originOf(received, source);
  return {
    version: LETTER_FORMAT,
    id: letterId(queue, source, replays),
    messageId,
    queue,
    type: dead.type,
    key,
    reason: dead.reason,
    cause: causeOf(dead, payload, [messageId, key ?? ""]),
    step: dead.step,
    completed,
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
}

/** Uses 80 bits of hash, because a dead letter whose id collides with another is not stored. */
function letterId(queue: string, source: string, replays: number): string {
  const identity = JSON.stringify([queue, source, replays]);
  return createHash("sha256").update(identity).digest("hex").slice(0, 20);
}
