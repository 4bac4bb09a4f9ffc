import { setTimeout as sleep } from "node:timers/promises";
import { backOff, BROKER_BACK_OFF } from "../base/back-off.js";
import { NewerFormatError } from "../base/format-version.js";
import type { Receiver } from "./contract.js";

/**
 * Repeats `work` with a back-off until it succeeds, and reports each failure to the worker. Rejects once
 * `signal` is aborted, or at once for an error that `isFinal` accepts.
 */
export async function keepTrying<T>(
  receiver: Pick<Receiver, "trouble">,
  activity: string,
  signal: AbortSignal,
  work: () => Promise<T> | T,
  isFinal: (error: unknown) => boolean = () => false,
): Promise<T> {
  let failures = 0;
  try {
    for (;;) {
      try {
        return await work();
      } catch (error) {
        if (signal.aborted || error instanceof NewerFormatError || isFinal(error)) throw error;
        receiver.trouble(activity, error);
        await sleep(backOff(BROKER_BACK_OFF, ++failures), undefined, { signal });
      }
    }
  } finally {
    if (failures > 0) receiver.trouble(activity);
  }
}
