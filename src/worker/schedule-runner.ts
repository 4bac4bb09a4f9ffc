import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { inCleanContext } from "../base/async-context.js";
import { type BackOff, backOff } from "../base/back-off.js";
import { ConfigError } from "../base/config-error.js";
import { withDeadline } from "../base/deadline.js";
import { describeError } from "../base/describe-error.js";
import { checkFormat, NewerFormatError } from "../base/format-version.js";
import { ignore } from "../base/maybe-async.js";
import type { SendOptions } from "../define/context.js";
import type { MessageType } from "../define/message.js";
import { type Schedule, scheduledMessage, Timetable } from "../registry/load-schedules.js";
import type { Registry } from "../registry/registry.js";
import type { SharedState } from "../transports/capabilities.js";

const DAY = 86_400_000;
const PROGRESS_FORMAT = 1;
/** A time that is later than this counts as missed, and of the missed times only the latest is sent. */
const LATE_MS = 60_000;
/** Timers overflow at 24.8 days, stand still while the machine sleeps, and do not follow a clock that is set. */
const MAX_SLEEP_MS = 5000;
const RETRY: BackOff = { delay: 250, factor: 2, maxDelay: 30_000 };

/** What schedules need of the room. */
export interface ScheduleHost {
  /** For a type that names no queue of its own. */
  readonly queue: string;
  /** Undefined on Kafka with no outbox. */
  readonly state: (space: string) => SharedState | undefined;
  readonly send: (type: MessageType, input: unknown, options: SendOptions) => Promise<unknown>;
}

interface WorkerLifecycle {
  readonly queues: readonly string[];
  readonly log: Logger;
  readonly stopping: AbortSignal;
  readonly fail: (error: unknown) => void;
}

interface ScheduleDeps extends Pick<ScheduleHost, "send">, Pick<WorkerLifecycle, "log" | "stopping"> {
  /** The queue that the schedule's type goes to. */
  readonly queue: string;
  readonly state: SharedState;
  /** Milliseconds that a `payload` function may take. */
  readonly timeout: number;
}

/**
 * Throws if the schedules of the worker's queues cannot run. The result starts them, and resolves once each has
 * tried to read its progress, so that a new schedule is on record before the worker counts as started.
 */
export function prepareSchedules(
  { schedules, settings }: Registry,
  host: ScheduleHost,
  { queues, log, stopping, fail }: WorkerLifecycle,
): () => Promise<void> {
  const runners = schedules.flatMap((schedule) => {
    const queue = schedule.type.options.queue ?? host.queue;
    if (!queues.includes(queue)) {
      log.info(
        `The schedule "${schedule.name}" does not run in this worker, which does not read its queue "${queue}".`,
      );
      return [];
    }
    const state = host.state("schedules");
    if (!state) {
      throw new ConfigError(
        `The schedule "${schedule.name}" (${schedule.definition.site}) cannot run, because Kafka has nowhere to ` +
          'keep what has been sent. Set the outbox option to a PostgreSQL URL, as in outbox: "postgres://…".',
      );
    }
    const { send } = host;
    return new ScheduleRunner(schedule, { queue, state, send, timeout: settings.timeout, log, stopping });
  });
  return async () => {
    const start = (runner: ScheduleRunner): Promise<void> =>
      new Promise(
        (started) =>
          void inCleanContext(() => runner.run(started))
            .catch(fail)
            .finally(started),
      );
    await Promise.all(runners.map(start));
  };
}

/** What is stored for a schedule, so that a worker that starts can tell whether a time was missed. */
interface Progress {
  readonly version: number;
  readonly cron: string;
  readonly timezone: string;
  /** Every scheduled time up to this one has been sent. */
  readonly through: number;
}

/**
 * Sends one schedule's messages from one worker.
 *
 * There is no leader and no lock. Every worker sends every time, with `unique` and the same id, and the store
 * keeps one. So a crash at any point loses nothing, and workers with different patterns cannot hide each other's
 * times. Progress is stored after the send, and only serves to find the time that was missed during a stop.
 */
class ScheduleRunner {
  readonly #schedule: Schedule;
  readonly #deps: ScheduleDeps;
  readonly #startedAt = Date.now();
  /** Times up to this one have been sent, or are in `#due`. */
  #cursor = this.#startedAt;
  /** Oldest first. */
  #due: number[] = [];
  /** Times up to this one have been tried, so those of them in `#due` wait for `#retryAt`. */
  #triedThrough = -Infinity;
  #retryAt = Infinity;
  #failures = 0;
  /** The entry as last seen, which the next write expects. */
  #stored: string | null = null;

  constructor(schedule: Schedule, deps: ScheduleDeps) {
    this.#schedule = schedule;
    this.#deps = deps;
  }

  /** Ends when the worker stops. It rejects only on progress in a newer format; all else is logged and tried again. */
  async run(onStarted: () => void): Promise<void> {
    const { stopping } = this.#deps;
    for (let failures = 1; !stopping.aborted; failures++) {
      const hasResumed = await this.#attempt(undefined, () => this.#resume());
      onStarted();
      if (hasResumed) break;
      await this.#sleepUntil(Date.now() + backOff(RETRY, failures));
    }
    while (!stopping.aborted) {
      await this.#sendDue();
      await this.#sleepUntil(Math.min(this.#schedule.timetable.after(this.#cursor), this.#retryAt));
    }
  }

  /** Finds the time that was missed before this worker started. A new schedule has missed none. */
  async #resume(): Promise<void> {
    const { entries } = await this.#deps.state.swap([{ name: this.#entryName }]);
    this.#stored = entries[0]?.value ?? null;
    const progress = this.#parse(this.#stored);
    const missed = progress && (await this.#missedTime(progress));
    if (missed === undefined) await this.#saveProgress(this.#startedAt);
    else this.#due = [missed];
  }

  /** After a change of pattern, only a time that both patterns name was really missed. */
  async #missedTime({ cron, timezone, through }: Progress): Promise<number | undefined> {
    const { timetable } = this.#schedule;
    const latest = timetable.latest(through, this.#startedAt);
    if (latest === undefined || (cron === timetable.cron && timezone === timetable.timezone)) return latest;
    const before = await Timetable.parse(cron, timezone).catch(() => undefined);
    if (before?.has(latest)) return latest;
    const latestBefore = before?.latest(through, this.#startedAt);
    return latestBefore !== undefined && timetable.has(latestBefore) ? latestBefore : undefined;
  }

  /** A time that fails does not hold up a later one. */
  async #sendDue(): Promise<void> {
    const now = Date.now();
    this.#collectDue(now);
    const isRetry = now >= this.#retryAt;
    const left: number[] = [];
    for (const time of this.#due) {
      const waits = !isRetry && time <= this.#triedThrough;
      if (waits || !(await this.#attempt(time, () => this.#send(time)))) left.push(time);
    }
    const hasSent = left.length < this.#due.length;
    this.#due = left;
    this.#triedThrough = this.#cursor;
    if (left.length === 0) [this.#retryAt, this.#failures] = [Infinity, 0];
    // A successful send suggests that the cause of the earlier failures is gone, so retry those now.
    else if (hasSent) this.#retryAt = now;
    else if (isRetry || this.#failures === 0) this.#retryAt = Date.now() + backOff(RETRY, ++this.#failures);
  }

  #collectDue(now: number): void {
    const { timetable, name } = this.#schedule;
    const missed = timetable.latest(this.#cursor, now - LATE_MS);
    if (missed !== undefined) this.#due.push((this.#cursor = missed));
    for (let time; (time = timetable.after(this.#cursor)) <= now;) this.#due.push((this.#cursor = time));

    const skipped = this.#due.slice(0, -1).filter((time) => time <= now - LATE_MS);
    const last = skipped.at(-1);
    if (last === undefined) return;
    this.#due.splice(0, skipped.length);
    this.#deps.log.warn(
      { schedule: name, through: new Date(last).toISOString() },
      "This worker missed times of a schedule, and sends only the latest",
    );
  }

  async #send(time: number): Promise<void> {
    const { queue, send, timeout, stopping } = this.#deps;
    const { id, input } = await this.#untilStopped(
      withDeadline(
        scheduledMessage(this.#schedule, time),
        timeout,
        `Its payload took more than ${timeout} ms.`,
      ),
    );
    stopping.throwIfAborted();
    // A worker that starts or wakes can send this time again for as long as it is the latest.
    const unique = Math.min(Math.max(0, this.#schedule.timetable.after(time) - Date.now()), 3000 * DAY) + DAY;
    await send(this.#schedule.type, input, { id, unique, queue });
    await this.#saveProgress(time);
  }

  /** Progress never moves back. It also records this worker's pattern, unless another worker is further on. */
  async #saveProgress(through: number): Promise<void> {
    const { cron, timezone } = this.#schedule.timetable;
    const value = JSON.stringify({ version: PROGRESS_FORMAT, cron, timezone, through } satisfies Progress);
    while (this.#stored !== value && (this.#parse(this.#stored)?.through ?? through) <= through) {
      const write = { expected: this.#stored, value, ttl: 3650 * DAY };
      const { entries } = await this.#deps.state.swap([{ name: this.#entryName, write }]);
      this.#stored = entries[0]?.value ?? null;
    }
  }

  get #entryName(): string {
    return JSON.stringify([this.#deps.queue, this.#schedule.name]);
  }

  /** An entry that someone has damaged counts as absent, so that it cannot stop the schedule. */
  #parse(value: string | null): Progress | undefined {
    let progress: Partial<Progress> | null;
    try {
      progress = JSON.parse(value ?? "null") as Partial<Progress> | null;
    } catch {
      return undefined;
    }
    checkFormat(
      `The progress of the schedule "${this.#schedule.name}"`,
      progress?.version ?? 0,
      PROGRESS_FORMAT,
    );
    return typeof progress?.through === "number" ? (progress as Progress) : undefined;
  }

  async #attempt(time: number | undefined, work: () => Promise<void>): Promise<boolean> {
    const { log, queue, stopping } = this.#deps;
    if (stopping.aborted) return false;
    try {
      await work();
      return true;
    } catch (error) {
      if (error instanceof NewerFormatError) throw error;
      if (stopping.aborted as boolean) return false;
      const at = time === undefined ? undefined : new Date(time).toISOString();
      log.error(
        { schedule: this.#schedule.name, queue, at, err: describeError(error) },
        `A schedule could not ${at ? "send its message" : "read its progress"}, and will try again`,
      );
      return false;
    }
  }

  /** A `payload` function that hangs must not hold up a shutdown. */
  async #untilStopped<T>(work: Promise<T>): Promise<T> {
    const { stopping } = this.#deps;
    let stop = ignore;
    const stopped = new Promise<never>(
      (_, reject) => (stop = () => reject(new Error("The worker has stopped."))),
    );
    stopping.addEventListener("abort", stop);
    try {
      return await Promise.race([work, stopped]);
    } finally {
      stopping.removeEventListener("abort", stop);
    }
  }

  async #sleepUntil(time: number): Promise<void> {
    const signal = this.#deps.stopping;
    while (!signal.aborted && Date.now() < time) {
      await sleep(Math.min(time - Date.now(), MAX_SLEEP_MS), undefined, { signal }).catch(ignore);
    }
  }
}
