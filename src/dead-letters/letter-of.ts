import { createHash } from "node:crypto";
import { foldName } from "../decode/paths.js";
import { findPayloadSource } from "../decode/payload-source.js";
import type { Dead } from "../dispatch/outcome.js";
import type { Registry } from "../registry/registry.js";
import type { Run } from "../dispatch/run.js";
import { type Letter, LETTER_FORMAT } from "../records/letter.js";
import { originOf, withoutOrigin } from "../records/origin.js";
import { recordToJson } from "../records/record-json.js";
import { type QueueRecord, toText } from "../records/record.js";
import { causeOf } from "./cause.js";

/** The letter for a message that is dead. `source` is its delivery's. It never throws. */
export function letterOf(run: Run, dead: Dead, source: string): Letter {
  const { record, queue } = run;
  const { replay } = record;
  const replays = replay?.replays ?? 0;
  const { key, ...content } = recordToJson({ ...record, headers: withoutOrigin(record.headers) });
  const origin = originOf(run, source);
  const redact = redactedPaths(run, dead.type);
  return {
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
}

/** The paths to mask in a run's record, which names `typeName`. */
export function redactedPaths(run: Run, typeName: string | null): string[] {
  const { registry, record } = run;
  const type = run.wireRoute?.type ?? (typeName === null ? undefined : registry.decoder.find(typeName));
  const own = (type && registry.routes.get(type)?.redact) ?? likelyPaths(registry, record, typeName);
  return [...new Set([...own, ...(record.replay?.redact ?? [])])];
}

/** 80 bits, because a letter whose id is taken is not stored. */
function letterId(queue: string, source: string, replays: number): string {
  const identity = JSON.stringify([queue, source, replays]);
  return createHash("sha256").update(identity).digest("hex").slice(0, 20);
}

/**
 * With no type to go by, any type's secret may be in the body. But a letter with a path and no JSON is
 * masked whole, so it gets only the paths whose field the body names.
 */
function likelyPaths(registry: Registry, record: QueueRecord, typeName: string | null): string[] {
  const paths = [...registry.routes.values()].flatMap((route) => route.redact);
  if (paths.length === 0 || record.body === null) return [];
  try {
    // Without its zero bytes UTF-16 can be searched too. The payload may be in base64.
    const body = toText(record.body).replaceAll("\0", "");
    const text = foldName(body + (findPayloadSource(record, typeName)?.text ?? ""));
    return paths.filter((path) => {
      const field = path.split(".").findLast((name) => !/^(?:\*|\d*)$/.test(name));
      return field === undefined || text.includes(foldName(field));
    });
  } catch {
    // The body is too long for a string.
    return paths;
  }
}
