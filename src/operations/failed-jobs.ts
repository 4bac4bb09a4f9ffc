// Turns the jobs that BullMQ's own Worker failed into dead letters.
import { ConfigError } from "../base/config-error.js";
import type { ErrorInfo } from "../base/describe-error.js";
import { ignore, isThenable } from "../base/maybe-async.js";
import { letterOf } from "../dead-letters/letter-of.js";
import { DryRun } from "../dead-letters/dry-run.js";
import { readJson } from "../decode/payload-source.js";
import { Refusal } from "../decode/refusal.js";
import type { Run } from "../dispatch/run.js";
import { byteLength } from "../records/record.js";
import type { Letter } from "../records/letter.js";
import type { FailedJob } from "../transports/capabilities.js";
import { registryIfAny, type WaitingSource } from "./waiting.js";

/** Copies the failed jobs that were not copied before. The handlers, if there are any, give their `redact` paths. */
export async function importFailedJobs(source: WaitingSource): Promise<{ imported: number }> {
  const { inspector } = await source.transport();
  if (inspector?.importFailedJobs === undefined) {
    throw new ConfigError(
      "Only BullMQ has failed jobs. Give the queue's redis:// URL with --url or POSTROOM_URL.",
    );
  }
  const registry = await registryIfAny(source);
  const trial = new DryRun(registry, source.queue, source.log);
  try {
    const toLetter = (job: FailedJob): Letter =>
      letterOfJob(trial.runOf({ ...job, progress: undefined }), job);
    const imported = await inspector.importFailedJobs(source.queue, toLetter);
    if (imported > 0 && registry.routes.size === 0)
      source.log.warn(
        "The jobs were imported without handlers, so nothing in their dead letters will be masked.",
      );
    return { imported };
  } finally {
    await trial.close();
  }
}

function letterOfJob(run: Run, job: FailedJob): Letter {
  const type = readType(run);
  const failure = { step: null, reason: "failed", error: errorOf(job), attempts: job.attempts } as const;
  const letter = letterOf(
    run,
    { kind: "dead", type, issues: [], failures: [failure], ...failure },
    job.source,
  );
  return { ...letter, failedAt: new Date(job.failedAt).toISOString() };
}

/**
 * Decodes the payload if that can be done synchronously, because `causeOf` removes payload values from the
 * error.
 */
function readType(run: Run): string | null {
  const { registry, record, queue } = run;
  const named = record.type ?? record.jobName ?? null;
  try {
    const decoded = registry.decoder.decode(record, queue);
    if (isThenable(decoded)) {
      decoded.then(ignore, ignore);
      return named;
    }
    [run.wireRoute, run.wireValue, run.wireId] = [registry.route(decoded.type), decoded.value, decoded.id];
    return decoded.type.name;
  } catch (thrown) {
    if (!(thrown instanceof Refusal)) return named;
    if (byteLength(record.body) <= registry.settings.limits.bodyBytes)
      run.wireValue = readJson(record.body)?.value;
    run.wireId = thrown.messageId;
    return thrown.type ?? named;
  }
}

/** BullMQ keeps the error's class only as the start of its stack. */
function errorOf({ failedReason, stack }: FailedJob): ErrorInfo {
  return {
    name: /^([\w$.]{1,100})(?: \[\w+\])?(?::|\n|$)/.exec(stack)?.[1] ?? "Error",
    message: failedReason,
    stack,
  };
}
