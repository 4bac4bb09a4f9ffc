// How workers tell operators that they are alive: each keeps one expiring entry in the shared state.
import { randomUUID } from "node:crypto";
import type { Logger } from "pino";
import { errorMessage } from "../base/describe-error.js";
import type { SharedState } from "../transports/capabilities.js";
import type { Transport } from "../transports/contract.js";

const SPACE = "workers";
const FORMAT = 1;

/** Milliseconds. A very short lease must not make an idle worker write all the time. */
const MIN_TTL = 3000;
const BEATS_PER_TTL = 3;

/** What waits for one throttle. */
export interface ThrottleBacklog {
  readonly name: string;
  /** Messages that workers hold until their turn comes. */
  readonly parked: number;
  /** Milliseconds until the last message that went back to its queue is due. */
  readonly backlogMs: number;
}

/** What a worker says about itself. It is stored as JSON, with a `version`. */
export interface WorkerReport {
  readonly queues: readonly string[];
  readonly throttles: readonly ThrottleBacklog[];
}

/** Keeps a worker's entry alive. A failure is only logged, since no message depends on it. */
export class Heartbeat {
  readonly #state: SharedState | undefined;
  readonly #ttl: number;
  readonly #log: Logger;
  readonly #report: () => WorkerReport;
  readonly #name = randomUUID();
  #stored: string | null = null;
  #writing: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isStopped = false;

  constructor(
    {
      transport,
      lease,
      log,
    }: { readonly transport: Transport; readonly lease: number; readonly log: Logger },
    report: () => WorkerReport,
  ) {
    this.#state = transport.state?.(SPACE);
    this.#ttl = Math.max(lease, MIN_TTL);
    this.#log = log;
    this.#report = report;
  }

  /** Resolves once the first beat has been tried. */
  async start(): Promise<void> {
    if (this.#isStopped || this.#state === undefined) return;
    this.#writing = this.#write(JSON.stringify({ version: FORMAT, ...this.#report() })).then(() => {
      if (!this.#isStopped)
        this.#timer = setTimeout(() => void this.start(), this.#ttl / BEATS_PER_TTL).unref();
    });
    await this.#writing;
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    clearTimeout(this.#timer);
    await this.#writing?.then(() => this.#write(null));
  }

  async #write(value: string | null): Promise<void> {
    try {
      // The first try fails if the entry has expired, or if the reply to the last write was lost.
      for (let tries = 0; tries < 2; tries++) {
        const write = { expected: this.#stored, value, ttl: this.#ttl };
        const entry = (await this.#state?.swap([{ name: this.#name, write }]))?.entries[0];
        this.#stored = entry?.value ?? null;
        if (this.#stored === value) return;
      }
    } catch (error) {
      this.#log.debug({ error: errorMessage(error) }, "The worker's heartbeat could not be stored");
    }
  }
}

/** The live workers of all queues. Empty for a transport with no shared state. */
export async function readHeartbeats(transport: Transport): Promise<WorkerReport[]> {
  const entries = (await transport.state?.(SPACE).list()) ?? [];
  // A later release may add fields, but `queues` keeps its meaning, so that its workers are still counted.
  return entries.flatMap(({ value }) => {
    const { version, queues, throttles } = JSON.parse(value) as WorkerReport & { version: number };
    return Array.isArray(queues) ? { queues, throttles: version === FORMAT ? throttles : [] } : [];
  });
}

/** Undefined if the transport cannot tell. A client may be allowed to read a queue's depth, but not this. */
export async function countWorkers(
  transport: Transport,
  queue: string,
  log: Logger,
): Promise<number | undefined> {
  try {
    if (transport.state === undefined) return await transport.inspector?.workers?.(queue);
    return (await readHeartbeats(transport)).filter(({ queues }) => queues.includes(queue)).length;
  } catch (error) {
    log.debug({ queue, error: errorMessage(error) }, "The workers could not be counted");
    return undefined;
  }
}

/** What the live workers of `queues` have waiting for each throttle, as of their last beats. */
export async function throttleBacklogs(
  transport: Transport,
  queues: readonly string[],
): Promise<ThrottleBacklog[]> {
  const totals = new Map<string, ThrottleBacklog>();
  for (const worker of await readHeartbeats(transport)) {
    if (!worker.queues.some((queue) => queues.includes(queue))) continue;
    for (const { name, parked, backlogMs } of worker.throttles) {
      const before = totals.get(name) ?? { parked: 0, backlogMs: 0 };
      totals.set(name, {
        name,
        parked: before.parked + parked,
        backlogMs: Math.max(before.backlogMs, backlogMs),
      });
    }
  }
  return [...totals.values()].sort((a, b) => a.name.localeCompare(b.name));
}
