import type { Logger } from "pino";
import { aName, fields, milliseconds, optional, wholeNumber } from "../base/option-checks.js";
import type { StepTransactions } from "../dispatch/deps.js";
import type { Addressed } from "../sending/pending-sends.js";
import type { Registry } from "../registry/registry.js";
import type { Letter } from "../records/letter.js";
import type { Consumer, Transport } from "../transports/contract.js";
import type { BreakerOptions } from "./breaker.js";
import type { Health } from "./health.js";
import type { OutboxReadings } from "./outbox-metrics.js";
import type { ScheduleHost } from "./schedule-runner.js";

/** The options of `work` and `drain`. */
export interface WorkOptions {
  /** The queues to read. They share `concurrency`, and none starves another. Default: the room's queue. */
  readonly queues?: readonly string[] | undefined;
  /** Milliseconds that running messages get to finish on `stop`, before they are handed back. Default: 30,000. */
  readonly grace?: number | undefined;
  /** Serves /healthz, /readyz and /metrics; 0 picks a free port. Default: none. */
  readonly port?: number | undefined;
  /** The address for `port`. Default: every interface, since probes come from outside a container. */
  readonly host?: string | undefined;
}

/** The options of `relay`. */
export type RelayOptions = Pick<WorkOptions, "port" | "host">;

/** A running relay. */
export interface Relay {
  /** Lets the batches that are under way end. The rows that are left wait for the next relay. */
  stop(): Promise<void>;
  /** Resolves once it has stopped, and rejects if it could not go on. Left unhandled, that ends the process. */
  readonly done: Promise<{ readonly relayed: number; readonly rejected: number }>;
}

const PROBE_CHECKS = { port: wholeNumber(0, 65535), host: aName };

export const checkRelayOptions = fields(PROBE_CHECKS);

export const checkWorkOptions = fields({
  queues: optional("an array of one or more queue names", (value) => {
    return (
      Array.isArray(value) &&
      value.length > 0 &&
      value.every((name) => name !== undefined && aName(name, "").length === 0)
    );
  }),
  grace: milliseconds(0),
  ...PROBE_CHECKS,
});

/** The worker, as its inbox and its relay see it. */
export interface OutboxHost {
  readonly stopping: AbortSignal;
  readonly health: Health;
  readonly registry: () => Registry;
  readonly fail: (error: unknown) => void;
  /** The relay has stored a dead letter. */
  readonly onRejected: () => void;
}

/** What a PostgreSQL `url` or an `outbox` adds to a worker. */
export interface WorkerOutbox {
  readonly transactions: StepTransactions;
  readonly relay?: Pick<Consumer, "drained"> | undefined;
  readonly readings?: OutboxReadings | undefined;
  /** Resolves once the database has answered, or been found to be unreachable. */
  start?(): Promise<void>;
  /** Called once `stopping` is aborted. It ends within seconds. */
  close?(): Promise<void>;
}

/** All that a worker needs of its room. */
export interface WorkerSettings extends WorkOptions {
  readonly queues: readonly string[];
  readonly grace: number;
  readonly concurrency: number;
  readonly lease: number;
  readonly breaker: BreakerOptions | undefined;
  readonly onDead: ((letter: Letter) => unknown) | undefined;
  readonly log: Logger;
  readonly transport: Transport;
  /** Builds the registry afresh, with the rules as they are now. */
  readonly loadRegistry: () => Promise<Registry>;
  readonly schedules: ScheduleHost;
  readonly outbox?: ((host: OutboxHost) => WorkerOutbox) | undefined;
  readonly publish: (messages: readonly Addressed[]) => Promise<void>;
}
