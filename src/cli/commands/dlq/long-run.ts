import { setFlagsFromString } from "node:v8";
import type { Logger } from "pino";
import type { BulkOptions } from "../../../dead-letters/options.js";
import { note } from "../../output/print.js";
import { ProgressBar } from "../../output/progress-bar.js";
import { count, number } from "../../output/words.js";

const SIGNALS = ["SIGINT", "SIGTERM"] as const;

/**
 * Without a terminal, progress is logged: the milliseconds before the first line, and between later lines.
 */
const [FIRST_LOG, NEXT_LOG] = [2000, 10_000];

export interface Ending<T> {
  readonly result: T;
  /** How many selected dead letters were not processed. Undefined if the run was stopped during selection. */
  readonly left: number | undefined;
  readonly wasStopped: boolean;
}

/**
 * For a command that streams a whole queue. It keeps almost nothing, but by default V8 lets garbage grow to
 * several times the live heap. The price is a little more CPU time.
 */
export function keepHeapSmall(): void {
  setFlagsFromString("--optimize-for-size");
}

/** Runs a bulk operation with its progress shown. Ctrl-C stops it after the batch in flight, with status 1. */
export async function longRun<T>(
  label: string,
  log: Logger,
  run: (options: BulkOptions) => Promise<T>,
  noun = "dead letter",
): Promise<Ending<T>> {
  const stopping = new AbortController();
  const onSignal = (): void => {
    // Remove the listeners, so that a second signal ends the process even if the broker never answers.
    for (const signal of SIGNALS) process.off(signal, onSignal);
    stopping.abort();
  };
  for (const signal of SIGNALS) process.on(signal, onSignal);

  let meter: { bar: ProgressBar; start: number; logAt: number } | undefined;
  let progress: { done: number; total: number } | undefined;
  const onProgress: BulkOptions["onProgress"] = (latest) => {
    const { done, total } = (progress = latest);
    const now = performance.now();
    meter ??= { bar: new ProgressBar(label), start: now, logAt: now + FIRST_LOG };
    meter.bar.update(done, total, () => `${number(done)} of ${number(total)}`);
    if (process.stderr.isTTY || now < meter.logAt || done === 0) return;
    meter.logAt = now + NEXT_LOG;
    log.info(
      { done, total, secondsLeft: Math.ceil((((now - meter.start) / done) * (total - done)) / 1000) },
      label,
    );
  };

  try {
    const result = await run({ signal: stopping.signal, onProgress }).finally(() => meter?.bar.clear());
    const left = progress && progress.total - progress.done;
    const wasStopped = stopping.signal.aborted && left !== 0;
    if (wasStopped) process.exitCode = 1;
    return { result, left, wasStopped };
  } catch (error) {
    if (progress) note(`${label} failed after ${number(progress.done)} of ${count(progress.total, noun)}.`);
    throw error;
  } finally {
    for (const signal of SIGNALS) process.off(signal, onSignal);
  }
}
