import type { Logger } from "pino";
import type { Delivery, Settlement } from "../contract.js";
import type { Claim } from "./claim.js";

/** Some producers put an id in each job's name, and that must fill neither the log nor memory. */
const MAX_WARNINGS = 200;

/**
 * Warns, once for each job name, when a plain producer's job is treated differently from how BullMQ's Worker
 * would treat it.
 */
export class OverruledOptions {
  readonly #log: Logger;
  readonly #queue: string;
  readonly #warned = new Set<string>();

  constructor(log: Logger, queue: string) {
    this.#log = log;
    this.#queue = queue;
  }

  check(claim: Claim, delivery: Delivery, settlement: Settlement): void {
    const { attempts, backoff, jobId, removeOnComplete, repeat } = claim.options;
    if (settlement.kind === "done") {
      if (jobId === undefined || removeOnComplete !== undefined || repeat !== undefined) return;
      this.#warn(
        claim,
        "jobId",
        "has its own jobId, but postroom deletes a completed job, so a job that is added again with that id " +
          "will run again. To keep refusing repeats, add the job with removeOnComplete: { age: SECONDS }.",
      );
      return;
    }
    const allowed = typeof attempts === "number" && attempts > 0 ? attempts : undefined;
    const remedy = "The handler's or the worker's retry option decides:";
    if (settlement.kind === "dead") {
      const { reason, attempts: made } = settlement.letter;
      if (reason !== "failed" || allowed === undefined || made >= allowed) return;
      const text = `has attempts: ${allowed}, but postroom gave up after ${made}.`;
      this.#warn(claim, "retry", `${text} ${remedy} set retry: { attempts: ${allowed} } there.`);
      return;
    }
    const made = settlement.progress?.attempts ?? 0;
    // Returning a job to the queue, or deferring it, does not count as a retry.
    if (made <= (delivery.progress?.attempts ?? 0)) return;
    if (allowed !== undefined && made >= allowed) {
      const text = `has attempts: ${allowed}, but postroom will run it again.`;
      this.#warn(claim, "retry", `${text} ${remedy} set retry: { attempts: ${allowed} } there.`);
    } else if (backoff) {
      const text = "has its own backoff, but postroom ignores a job's attempts and backoff.";
      this.#warn(claim, "retry", `${text} ${remedy} set retry: { attempts, delay, factor } there.`);
    }
  }

  #warn({ job }: Claim, topic: "jobId" | "retry", text: string): void {
    const jobName = job.name ?? "";
    const warning = `${topic} ${jobName}`;
    if (this.#warned.has(warning) || this.#warned.size >= MAX_WARNINGS) return;
    this.#warned.add(warning);
    this.#log.warn({ queue: this.#queue, jobName }, `The BullMQ job "${jobName}" ${text}`);
  }
}
