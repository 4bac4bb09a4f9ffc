import { errorMessage } from "../../base/describe-error.js";
import type { Claim } from "./claim.js";
import type { Reading } from "./upkeep.js";

/**
 * A job scheduler goes on only if the worker that takes its job adds the next one. This is safe to
 * repeat, and rejects only for trouble with Redis.
 */
export async function scheduleNext(
  { connection, keys, log }: Reading,
  claim: Claim,
  id: string,
): Promise<void> {
  const {
    Job,
    JobScheduler,
    getLegacyRepeatableJobError,
    hasLegacyRepeatableKeyShape,
    defaultRepeatStrategy,
  } = await import("bullmq");
  const { job } = claim;
  const giveUp = (error: unknown): void => {
    log.error({ queue: keys.name, scheduler: id }, `A job scheduler has stopped: ${errorMessage(error)}`);
  };

  let options: ReturnType<typeof Job.optsFromJSON> & { repeat?: import("bullmq").RepeatOptions };
  try {
    options = Job.optsFromJSON(job.options);
    // These two concern the first job only, and BullMQ 6 throws on what older producers may have stored.
    Reflect.deleteProperty(options, "debounce");
    delete options.repeat?.immediately;
    // What is wrong with the schedule itself must not look like trouble with Redis, and be tried for ever.
    if (Boolean(options.repeat?.pattern) === Boolean(options.repeat?.every)) {
      throw new Error("It needs either a pattern or an interval.");
    }
    if (options.repeat?.pattern) defaultRepeatStrategy(Date.now(), options.repeat);
  } catch (error) {
    giveUp(error);
    return;
  }

  await connection.run(async (client) => {
    const scheduler = new JobScheduler(keys.name, {
      connection: client,
      prefix: keys.prefix,
      skipVersionCheck: true,
    });
    scheduler.on("error", () => undefined);
    try {
      if (hasLegacyRepeatableKeyShape(id) && !(await scheduler.isJobScheduler(id))) {
        giveUp(getLegacyRepeatableJobError(id));
        return;
      }
      // The next job's data comes from the scheduler's template, not from here.
      await scheduler.upsertJobScheduler(id, options.repeat ?? {}, job.name ?? "", {}, options, {
        override: false,
        producerId: job.id,
      });
    } finally {
      await scheduler.close();
    }
  });
}
