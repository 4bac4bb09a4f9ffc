// The outbox in a running process: beside a worker's consumers, or as a relay on its own.
import { inCleanContext } from "../base/async-context.js";
import { atMost } from "../base/deadline.js";
import { describeError } from "../base/describe-error.js";
import { ignore } from "../base/maybe-async.js";
import type { RelayDeps } from "../outbox/forward.js";
import { Inbox } from "../outbox/inbox.js";
import type { Outbox } from "../outbox/outbox.js";
import { Relay, type RelayHost } from "../outbox/relay.js";
import { readBacklogs } from "../outbox/rows.js";
import type { InboxSettings } from "../outbox/step-transaction.js";
import type { Letter } from "../records/letter.js";
import { maskLetter } from "../redaction/letter.js";
import { redactedPaths } from "../redaction/run.js";
import { Health } from "./health.js";
import { LogLimiter } from "./log-limiter.js";
import type { OutboxReadings } from "./outbox-metrics.js";
import type { OutboxHost, WorkerOutbox, WorkerSettings } from "./settings.js";

/** The time that a running batch gets when its relay stops. After that, another relay repeats it. */
const LAST_BATCH_MS = 2000;

type Host = Pick<RelayHost, "stopping" | "trouble" | "fail" | "redact"> & {
  readonly onRejected?: () => void;
};

/** A relay with its log lines, its calls of `onDead` and its readings. */
export class HostedRelay {
  readonly relay: Relay;
  readonly readings: OutboxReadings;
  readonly #log: RelayDeps["log"];
  readonly #onDead: WorkerSettings["onDead"];
  readonly #limiter: LogLimiter;
  #hooks: Promise<unknown> = Promise.resolve();
  #running: Promise<void> | undefined;

  constructor(deps: RelayDeps, host: Host, onDead: WorkerSettings["onDead"]) {
    const rejected = (letter: Letter): void => {
      host.onRejected?.();
      this.#report(maskLetter(letter));
    };
    const relay = (this.relay = new Relay(deps, { ...host, rejected }));
    this.readings = {
      destination: deps.destination.name,
      backlogs: () => readBacklogs(deps.outbox.db),
      totals: () => relay.totals,
    };
    this.#log = deps.log;
    this.#onDead = onDead;
    this.#limiter = new LogLimiter((kind, count) =>
      deps.log.warn({ kind, count }, "More log lines of this kind were suppressed"),
    );
  }

  /** Resolves once the outbox has been read, or found to be unreachable. */
  start(): Promise<void> {
    return new Promise((started) => void (this.#running = inCleanContext(() => this.relay.run(started))));
  }

  /** Call this once `stopping` is aborted. */
  async close(): Promise<void> {
    await atMost(
      LAST_BATCH_MS,
      Promise.resolve(this.#running).then(() => this.#hooks),
    );
    this.#limiter.flush();
  }

  #report(masked: Letter): void {
    const { id: letterId, queue, reason, cause, error } = masked;
    if (this.#limiter.admits(`dead letter ${cause}`)) {
      const fields = { queue, reason, cause, letterId, error: { name: error.name, message: error.message } };
      this.#log.error(fields, "A message became a dead letter");
    }
    const onDead = this.#onDead;
    if (!onDead) return;
    const hook = Promise.resolve(masked)
      .then(onDead)
      .catch((thrown: unknown) =>
        this.#log.error({ letterId, error: describeError(thrown).name }, "onDead failed"),
      );
    this.#hooks = Promise.all([this.#hooks, hook]).then(ignore);
  }
}

/** The inbox of a worker, and with `relayDeps` its relay. */
export function workerOutbox(
  outbox: Outbox,
  relayDeps: RelayDeps | undefined,
  settings: InboxSettings & Pick<WorkerSettings, "log" | "onDead">,
  host: OutboxHost,
): WorkerOutbox {
  const { health, stopping, fail } = host;
  const inbox = new Inbox(outbox, settings, {
    fail,
    trouble: (activity, error) => health.trouble(undefined, activity, error),
  });
  // One queue that cannot be relayed may be another service's, so it is logged but leaves this worker healthy.
  const queues = new Health(settings.log, settings.lease);
  const hosted =
    relayDeps &&
    new HostedRelay(
      relayDeps,
      {
        stopping,
        fail,
        trouble: (queue, activity, error) =>
          (queue === undefined ? health : queues).trouble(queue, activity, error),
        redact: (queue, record) =>
          redactedPaths({ registry: host.registry(), queue, record }, record.type ?? null),
        onRejected: host.onRejected,
      },
      settings.onDead,
    );
  return {
    transactions: inbox,
    readings: hosted?.readings,
    relay: hosted?.relay,
    async start() {
      void inCleanContext(() => inbox.keepPruning(stopping));
      await hosted?.start();
    },
    close: async () => hosted?.close(),
  };
}
