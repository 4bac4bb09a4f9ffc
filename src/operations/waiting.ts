import { setImmediate as nextTurn } from "node:timers/promises";
import type { Logger } from "pino";
import { errorMessage } from "../base/describe-error.js";
import type { BulkOptions } from "../dead-letters/options.js";
import { Registry } from "../registry/registry.js";
import type { DispatchSettings } from "../registry/settings.js";
import type { Inspector, WaitingMessage } from "../transports/capabilities.js";
import type { Transport } from "../transports/contract.js";
import { readHeartbeats } from "../worker/heartbeat.js";

/** What the operations on one queue's unsettled messages need of a room. */
export interface WaitingSource {
  readonly queue: string;
  readonly settings: DispatchSettings;
  readonly log: Logger;
  /** The store does not exist, so the queue is empty, and the transport must not be opened. */
  readonly isAbsent?: boolean;
  transport(): Promise<Transport>;
  /** Rejects with a ConfigError if there is no handlers folder. */
  registry(purpose: "work" | "send"): Promise<Registry>;
}

/** A `decode` function or a validator may ask a server, so concurrent reads are limited. */
const AT_ONCE = 16;

function inspectorOf({ inspector }: Transport): Inspector {
  if (inspector === undefined) throw new Error("This transport cannot list its queues or their messages.");
  return inspector;
}

/**
 * An operator must be able to read messages even if the handlers fail to load. The registry then has no
 * types.
 */
export async function registryIfAny(source: WaitingSource): Promise<Registry> {
  try {
    return await source.registry("send");
  } catch (thrown) {
    const error = errorMessage(thrown);
    if (!error.startsWith("There is no handlers folder"))
      source.log.warn({ error }, "The handlers could not be loaded, so their redact paths are unknown.");
    return Registry.build([], source.settings, "send");
  }
}

/** Every queue that the store knows or a live worker reads, by name. */
export async function queueNames(transport: Transport): Promise<string[]> {
  const [stored, workers] = await Promise.all([inspectorOf(transport).queues(), readHeartbeats(transport)]);
  return [...new Set([...stored, ...workers.flatMap(({ queues }) => queues)])].sort();
}

/** Yields the messages in small batches, without keeping them. It ends early once `signal` is aborted. */
export async function* browse(
  source: WaitingSource,
  { signal, onProgress }: BulkOptions,
): AsyncGenerator<readonly WaitingMessage[]> {
  if (source.isAbsent) return;
  const transport = await source.transport();
  const total = onProgress ? (await transport.depth(source.queue)).waiting : 0;
  let done = 0;
  onProgress?.({ done, total });
  for await (const batch of inspectorOf(transport).browse(source.queue)) {
    for (let at = 0; at < batch.length; at += AT_ONCE) {
      if (signal?.aborted) return;
      yield batch.slice(at, at + AT_ONCE);
    }
    done += batch.length;
    onProgress?.({ done, total: Math.max(done, total) });
    // A store may answer synchronously, so yield to let signals and other requests be handled.
    await nextTurn();
  }
}
