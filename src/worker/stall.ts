import { setTimeout as sleep } from "node:timers/promises";
import type { Transport } from "../transports/contract.js";
import type { Health } from "./health.js";

/**
 * A broker that has just recovered answers before the consumer's next retry, so one answer does not prove a
 * stall.
 */
const ANSWERS = 3;
/** The longest that a transport pauses between two tries. */
const LEAST_PAUSE = 2000;

/**
 * Rejects once a consumer has been failing for a long time although its broker answers. The problem is then
 * in this process, and a restart may fix it. It also rejects when `signal` is aborted.
 */
export async function watchForStall(
  health: Health,
  { transport, lease }: { readonly transport: Transport; readonly lease: number },
  signal: AbortSignal,
): Promise<never> {
  for (let answers = 0; ;) {
    await sleep(Math.max(lease, LEAST_PAUSE), undefined, { signal });
    const stall = health.stall();
    const depth = stall && (await transport.depth(stall.queue).catch(() => undefined));
    answers = depth ? answers + 1 : 0;
    if (!stall || answers < ANSWERS) continue;
    const seconds = Math.round((performance.now() - stall.since) / 1000);
    throw new Error(
      `The worker gives up: ${stall.activity} on queue ${stall.queue} has failed for ${seconds} s although ` +
        `the broker answers. Start it again. The last error: ${stall.reason}`,
    );
  }
}
