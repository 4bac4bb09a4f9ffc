import type { Logger } from "pino";
import { aName, fields, milliseconds, optional, wholeNumber } from "../base/option-checks.js";
import type { Addressed } from "../sending/pending-sends.js";
import type { Registry } from "../registry/registry.js";
import type { Letter } from "../records/letter.js";
import type { Transport } from "../transports/contract.js";
import type { BreakerOptions } from "./breaker.js";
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

export const checkWorkOptions = fields({
  queues: optional("an array of one or more queue names", (value) => {
    return (
      Array.isArray(value) &&
      value.length > 0 &&
      value.every((name) => name !== undefined && aName(name, "").length === 0)
    );
  }),
  grace: milliseconds(0),
  port: wholeNumber(0, 65535),
  host: aName,
});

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
  readonly publish: (messages: readonly Addressed[]) => Promise<void>;
}
