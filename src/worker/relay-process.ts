import { setTimeout as sleep } from "node:timers/promises";
import { ignore } from "../base/maybe-async.js";
import type { RelayDeps } from "../outbox/forward.js";
import type { RelayTotals } from "../outbox/relay.js";
import { Health } from "./health.js";
import { HostedRelay } from "./outbox.js";
import type { ProbeServer } from "./probe-server.js";
import type { WorkerSettings } from "./settings.js";

const DRAIN_POLL_MS = 20;

export interface RelaySettings extends Pick<WorkerSettings, "port" | "host" | "onDead"> {
  /** It stops by itself once no due row is left. */
  readonly drain: boolean;
  /** Its metrics read 0 from the start. */
  readonly queue: string;
}

/** Runs a relay with no worker until `stop` is aborted. Rejects if it cannot go on. */
export async function runRelay(
  deps: RelayDeps,
  settings: RelaySettings,
  stop: AbortController,
): Promise<RelayTotals> {
  const { log, lease, destination } = deps;
  const { signal: stopping } = stop;
  const stopped = new Promise((resolve) => stopping.addEventListener("abort", resolve));
  const health = new Health(log, lease);
  let failure: { error: unknown } | undefined;
  const fail = (error: unknown): void => {
    failure ??= { error };
    stop.abort();
  };
  const hosted = new HostedRelay(
    deps,
    { stopping, fail, trouble: health.trouble.bind(health) },
    settings.onDead,
  );
  const probes = await serve(health, hosted, settings);
  try {
    await hosted.start();
    if (!stopping.aborted) {
      health.phase = "working";
      log.info({ destination: destination.name, port: probes?.port }, "The relay has started");
    }
    while (settings.drain && !stopping.aborted) {
      if (await hosted.relay.drained().catch(() => false)) stop.abort();
      else await sleep(DRAIN_POLL_MS, undefined, { signal: stopping }).catch(ignore);
    }
    if (!stopping.aborted) await stopped;
    health.phase = "stopping";
    await hosted.close();
  } finally {
    probes?.close();
  }
  if (failure) throw failure.error;
  log.info(hosted.relay.totals, "The relay has stopped");
  return hosted.relay.totals;
}

async function serve(
  health: Health,
  { readings }: HostedRelay,
  { port, host, queue }: RelaySettings,
): Promise<ProbeServer | undefined> {
  if (port === undefined) return undefined;
  const [{ collectDefaultMetrics, Registry }, { OutboxMetrics }, { serveProbes }] = await Promise.all([
    import("prom-client"),
    import("./outbox-metrics.js"),
    import("./probe-server.js"),
  ]);
  const register = new Registry();
  collectDefaultMetrics({ register });
  const metrics = new OutboxMetrics(readings, [queue], register);
  const scrape = (): Promise<string> => metrics.read().then(() => register.metrics());
  return serveProbes(health, { contentType: register.contentType, scrape }, port, host);
}
