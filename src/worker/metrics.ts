import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from "prom-client";
import { withDeadline } from "../base/deadline.js";
import type { StepResult } from "../dispatch/ledger.js";
import type { ThrottleReading } from "../throttles/throttles.js";
import type { Depth } from "../transports/contract.js";
import type { Job } from "./job.js";
import { OutboxMetrics, type OutboxReadings } from "./outbox-metrics.js";

/** What the gauges read at each scrape. */
export interface Readings {
  readonly queues: readonly string[];
  readonly outbox: OutboxReadings | undefined;
  running(queue: string): number;
  parked(queue: string): number;
  isReady(): boolean;
  throttles(): Map<string, ThrottleReading>;
  /** Each step that a breaker watches, and whether that is open. */
  breakers(): Map<string, boolean>;
  depth(queue: string): Promise<Depth & { readonly dead: number }>;
}

/** Only registered names become labels, so no producer can add a series. */
const UNREGISTERED = "(unknown)";

const SECONDS = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

/** A scrape must answer while the broker is unreachable, which is when it matters most. */
const BROKER_DEADLINE = 3000;

/** One worker's metrics. Their names and labels are public. */
export class Metrics {
  readonly #registry = new Registry();
  readonly #readings: Readings;
  readonly #outbox: OutboxMetrics | undefined;
  readonly #asking = new Map<string, ReturnType<Readings["depth"]>>();

  readonly #messages = this.#counter(
    "messages_total",
    "Messages settled for good.",
    "queue",
    "type",
    "outcome",
    "reason",
  );
  readonly #retries = this.#counter(
    "retries_total",
    "Failed attempts that will be tried again.",
    "queue",
    "type",
  );
  readonly #steps = new Histogram({
    name: "postroom_step_duration_seconds",
    help: "How long each run of a step took. Rules go by their group.",
    labelNames: ["step", "result"],
    buckets: SECONDS,
    registers: [this.#registry],
  });
  readonly #inFlight = this.#gauge("in_flight", "Messages that this worker is running.", "queue");
  readonly #depth = this.#gauge("queue_depth", "Messages not yet settled, by any worker.", "queue");
  readonly #delayed = this.#gauge("queue_delayed", "Unsettled messages that are not due yet.", "queue");
  readonly #age = this.#gauge("queue_oldest_age_seconds", "Age of the oldest waiting message.", "queue");
  readonly #letters = this.#gauge("dead_letters", "Dead letters in store.", "queue");
  readonly #breakers = this.#gauge("breaker_open", "1 while a step's breaker holds messages back.", "step");
  readonly #parked = this.#gauge("parked", "Messages that this worker holds while they wait.", "queue");
  readonly #throttleParked = this.#gauge(
    "throttle_parked",
    "Steps parked in this worker for a throttle.",
    "throttle",
  );
  readonly #throttleBacklog = this.#gauge(
    "throttle_backlog_seconds",
    "Time until the last message that this worker handed back for a throttle is due.",
    "throttle",
  );
  readonly #throttleWaits = this.#counter(
    "throttle_waits_total",
    "Times that a step had to wait for a throttle.",
    "throttle",
  );
  readonly #ready = this.#gauge("ready", "1 while /readyz answers 200.");

  constructor(readings: Readings) {
    this.#readings = readings;
    this.#outbox = readings.outbox && new OutboxMetrics(readings.outbox, readings.queues, this.#registry);
    collectDefaultMetrics({ register: this.#registry });
  }

  get contentType(): string {
    return this.#registry.contentType;
  }

  /** A series that first appears with the value 1 shows no increase, so an alert would miss it. */
  declare(types: readonly string[]): void {
    for (const queue of this.#readings.queues) {
      for (const type of types) {
        this.#messages.inc({ queue, type, outcome: "handled", reason: "" }, 0);
        this.#retries.inc({ queue, type }, 0);
      }
    }
  }

  settled(job: Job): void {
    const { queue, run, outcome, tally: counted } = job;
    if (!counted || !outcome) return;
    const name = outcome.kind === "dead" ? outcome.type : null;
    const type =
      job.type ?? (name === null ? undefined : run?.registry.decoder.find(name)?.name) ?? UNREGISTERED;
    if (outcome.kind === "retry") {
      this.#retries.inc({ queue, type });
      return;
    }
    const reason = (outcome.kind === "dead" ? outcome.reason : outcome.ignored) ?? "";
    this.#messages.inc({ queue, type, outcome: counted, reason });
  }

  stepEnded(step: string, { kind }: StepResult, ms: number): void {
    const result = kind === "failed" ? "failed" : kind === "wait" ? "deferred" : "succeeded";
    this.#steps.observe({ step, result }, ms / 1000);
  }

  async scrape(): Promise<string> {
    const readings = this.#readings;
    await Promise.all([this.#outbox?.read(), ...readings.queues.map((queue) => this.#readQueue(queue))]);
    for (const queue of readings.queues) {
      this.#inFlight.set({ queue }, readings.running(queue));
      this.#parked.set({ queue }, readings.parked(queue));
    }
    this.#throttleWaits.reset();
    for (const [throttle, { parked, backlogMs, waits }] of readings.throttles()) {
      this.#throttleParked.set({ throttle }, parked);
      this.#throttleBacklog.set({ throttle }, backlogMs / 1000);
      this.#throttleWaits.inc({ throttle }, waits);
    }
    this.#breakers.reset();
    for (const [step, isOpen] of readings.breakers()) this.#breakers.set({ step }, Number(isOpen));
    this.#ready.set(Number(readings.isReady()));
    return this.#registry.metrics();
  }

  /** A value that cannot be read is omitted, because a stale one would hide the problem. */
  async #readQueue(queue: string): Promise<void> {
    const asking =
      this.#asking.get(queue) ?? this.#readings.depth(queue).finally(() => this.#asking.delete(queue));
    this.#asking.set(queue, asking);
    const depth = await withDeadline(asking, BROKER_DEADLINE, "No answer.").catch(() => undefined);
    const age = depth?.oldestAgeMs === undefined ? undefined : depth.oldestAgeMs / 1000;
    for (const [gauge, value] of [
      [this.#depth, depth?.waiting],
      [this.#delayed, depth?.delayed],
      [this.#letters, depth?.dead],
      [this.#age, age],
    ] as const) {
      if (value === undefined) gauge.remove({ queue });
      else gauge.set({ queue }, value);
    }
  }

  #counter(name: string, help: string, ...labelNames: string[]): Counter {
    return new Counter({ name: `postroom_${name}`, help, labelNames, registers: [this.#registry] });
  }

  #gauge(name: string, help: string, ...labelNames: string[]): Gauge {
    return new Gauge({ name: `postroom_${name}`, help, labelNames, registers: [this.#registry] });
  }
}
