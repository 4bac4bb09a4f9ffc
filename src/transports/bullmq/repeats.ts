// A repeating job goes on only if the worker that takes it adds the next one. BullMQ has stored them in two forms:
//
// - A job scheduler, and `repeat` in later releases of BullMQ 5, have a hash `repeat:KEY`, and job ids
//   `repeat:KEY:TIME`. BullMQ's own script adds the next job, and works out an `every` by itself.
// - `repeat` in BullMQ 4 and early 5 has its schedule in the job's options alone, and ids `repeat:CHECKSUM:TIME`.
import { errorMessage } from "../../base/describe-error.js";
import type { Claim } from "./claim.js";
import { ADD_NEXT_REPEAT, READ_REPEAT } from "./lua/repeat.js";
import type { Argument } from "./lua/script.js";
import type { ConsumerContext } from "./maintenance.js";

/** A job's option `repeat`, as stored. */
interface Repeat {
  readonly pattern?: string;
  /** The name of `pattern` in BullMQ 3 and before, which 4 and 5 still accept. */
  readonly cron?: string;
  readonly every?: number;
  readonly tz?: string;
  readonly startDate?: number | string;
  readonly endDate?: number | string;
  readonly limit?: number;
  /** Which run this job is, from 1. */
  readonly count?: number;
  readonly offset?: number | null;
  readonly jobId?: string;
}

/** The next time that a cron pattern names after `from`, or undefined if there is none. Throws if it is unreadable. */
type CronReader = (from: number, repeat: Repeat & { pattern: string }) => number | undefined;

const REPEAT_ID = /^(repeat:.*:)(\d+)$/s;

export function repeats({ job, options }: Claim): boolean {
  return (job.scheduler !== undefined || options.repeat !== undefined) && REPEAT_ID.test(job.id);
}

/** Adds the job that follows `claim`. This is safe to call twice, and rejects only for trouble with Redis. */
export async function addNextRepeat({ connection, keys, log }: ConsumerContext, claim: Claim): Promise<void> {
  const { job } = claim;
  const repeat = storedRepeat(claim);
  const key = job.scheduler ?? oldRepeatKey(job.name ?? "", repeat);
  const stopped = (reason: string): void => {
    log.error({ queue: keys.name, scheduler: key }, `A repeating job has stopped: ${reason}`);
  };
  const [hasHash, version] = (await connection.script(READ_REPEAT, keys, [key])) as [number, number];
  const [, idStart = "", ownTime = ""] = REPEAT_ID.exec(job.id) ?? [];
  const isScheduler = hasHash === 1 && idStart === `repeat:${key}:`;
  let next: Argument[] | undefined;
  try {
    next = await nextJob(claim, repeat, isScheduler ? undefined : idStart, version);
  } catch (error) {
    stopped(errorMessage(error));
  }
  if (!next) return;
  const args = [job.id, ownTime, key, claim.guardsItsInterval ? 1 : 0, ...next];
  const failure = (await connection.script(ADD_NEXT_REPEAT, keys, args)) as Buffer | null;
  if (failure) stopped(failure.toString());
}

function storedRepeat({ options }: Claim): Repeat {
  const { cron, ...repeat } = { ...(options.repeat as Repeat | undefined) };
  // It concerns the first job only, and some releases store it all the same.
  Reflect.deleteProperty(repeat, "immediately");
  return { ...repeat, ...(cron !== undefined && { pattern: repeat.pattern ?? cron }) };
}

/** For a job so old that it does not name its repeat key. */
function oldRepeatKey(name: string, { jobId = "", endDate, tz = "", pattern, every }: Repeat): string {
  return [name, jobId, endDate ? new Date(endDate).getTime() : "", tz, pattern ?? every].join(":");
}

/**
 * The last arguments of ADD_NEXT_REPEAT, or undefined if the repeat has reached its end. `idStart` is what its job
 * ids start with, if it has BullMQ 4's form.
 */
async function nextJob(
  { options }: Claim,
  repeat: Repeat,
  idStart: string | undefined,
  version: number,
): Promise<Argument[] | undefined> {
  const { pattern, every = 0, limit = Infinity, endDate } = repeat;
  if (Boolean(pattern) === Boolean(every)) throw new Error("It needs either a pattern or an interval.");
  const count = (repeat.count ?? 0) + 1;
  const now = Date.now();
  if (count > limit || (endDate && now > new Date(endDate).getTime())) return undefined;

  // A job that was promoted runs before its time, and must not be given that time again.
  const from = Math.max(now, Number(options.prevMillis) || 0);
  const time = pattern
    ? await nextCronTime(from, { ...repeat, pattern }, idStart === undefined && version >= 6)
    : (Math.floor(from / every) + 1) * every;
  if (time === undefined) return undefined;

  const next = { ...options, timestamp: now, prevMillis: time, repeat: { ...repeat, count } };
  if (idStart === undefined) {
    // As in BullMQ, the jobs of a scheduler with an interval have no `prevMillis`.
    return [time, JSON.stringify({ ...next, prevMillis: pattern || options.prevMillis ? time : undefined })];
  }
  const jobId = `${idStart}${time}`;
  const delay = Math.max(time + (repeat.offset ?? 0) - now, 0);
  return [time, JSON.stringify({ ...next, jobId, delay }), jobId];
}

/**
 * BullMQ 6 has another cron parser than 4 and 5. They disagree on some patterns, such as `0 0 1-31 * 1`, and
 * each refuses some that the other reads. A pattern that is stored was read by one of them.
 */
async function nextCronTime(
  from: number,
  repeat: Repeat & { pattern: string },
  isFromBullmq6: boolean,
): Promise<number | undefined> {
  const [first, second] = isFromBullmq6 ? [cronOfBullmq6, cronOfBullmq5] : [cronOfBullmq5, cronOfBullmq6];
  try {
    return (await first())(from, repeat);
  } catch {
    return (await second())(from, repeat);
  }
}

async function cronOfBullmq6(): Promise<CronReader> {
  return (await import("bullmq")).defaultRepeatStrategy as CronReader;
}

async function cronOfBullmq5(): Promise<CronReader> {
  const { default: parser } = await import("cron-parser");
  return (from, repeat) => {
    const start = repeat.startDate ? new Date(repeat.startDate).getTime() : 0;
    const times = parser.parseExpression(repeat.pattern, { ...repeat, currentDate: Math.max(from, start) });
    return times.hasNext() ? times.next().getTime() : undefined;
  };
}
