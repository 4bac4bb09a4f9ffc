import { setTimeout as sleep } from "node:timers/promises";
import type { Consumer } from "../transports/contract.js";
import type { Processor } from "./processor.js";
import type { Reporter } from "./reporter.js";

const POLL = 10;
const SLOWEST_POLL = 200;
/** After this many polls in which no message started, no more are coming to fill a batch. */
const QUIET_POLLS = 5;

/** Resolves once the worker is idle and every queue is drained. Rejects when `signal` is aborted. */
export async function untilDrained(
  consumers: readonly Pick<Consumer, "drained">[],
  processor: Processor,
  reporter: Reporter,
  signal: AbortSignal,
): Promise<void> {
  // A step on one queue may send to another that has just been found empty, so ask all of them twice.
  const needed = Math.min(consumers.length, 2);
  let [starts, quietPolls] = [0, 0];
  for (let passes = 0, wait = POLL; passes < needed;) {
    if (passes === 0) await sleep(wait, undefined, { signal });
    quietPolls = processor.starts === starts ? quietPolls + 1 : 0;
    starts = processor.starts;
    if (quietPolls >= QUIET_POLLS) processor.batches.flush();
    const before = reporter.confirmed;
    const isIdle = (): boolean => processor.isIdle && reporter.confirmed === before;
    wait = isIdle() ? Math.min(wait * 1.5, SLOWEST_POLL) : POLL;
    // While the broker is unreachable the queue counts as not drained. The consumer reports the error.
    const answers = isIdle() && (await Promise.all(consumers.map((c) => c.drained().catch(() => false))));
    passes = answers && answers.every(Boolean) && isIdle() ? passes + 1 : 0;
  }
}
