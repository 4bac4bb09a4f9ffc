import { Counter, Gauge, type Registry } from "prom-client";
import { withDeadline } from "../base/deadline.js";
import type { RelayTotals } from "../outbox/relay.js";
import type { Backlog } from "../outbox/rows.js";

/** What the outbox's metrics read at each scrape. */
export interface OutboxReadings {
  /** The one that this process relays to. */
  readonly destination: string;
  backlogs(): Promise<Backlog[]>;
  totals(): RelayTotals;
}

/** A scrape must answer while the database is unreachable. */
const DEADLINE = 3000;

/** The metrics of a process that relays. They cover every destination, so that rows with no relay raise an alert too. */
export class OutboxMetrics {
  readonly #readings: OutboxReadings;
  readonly #queues: Set<string>;
  readonly #rows: Gauge;
  readonly #lag: Gauge;
  readonly #relayed: Counter;
  #asking: Promise<Backlog[]> | undefined;

  /** `queues` read 0 from the start. Any other queue of the destination does so once it has been seen. */
  constructor(readings: OutboxReadings, queues: readonly string[], registry: Registry) {
    const gauge = (name: string, help: string): Gauge =>
      new Gauge({ name, help, labelNames: ["destination", "queue"], registers: [registry] });
    this.#readings = readings;
    this.#queues = new Set(queues);
    this.#rows = gauge("postroom_outbox_rows", "Due rows that are not yet relayed.");
    this.#lag = gauge(
      "postroom_outbox_lag_seconds",
      "How long the oldest row that is not yet relayed has been due.",
    );
    this.#relayed = new Counter({
      name: "postroom_outbox_relayed_total",
      help: "Rows that this process has relayed, or that the broker has rejected.",
      labelNames: ["outcome"],
      registers: [registry],
    });
  }

  /** A value that cannot be read is omitted, because a stale one would hide the problem. */
  async read(): Promise<void> {
    const { destination: own } = this.#readings;
    this.#asking ??= this.#readings.backlogs().finally(() => (this.#asking = undefined));
    const backlogs = await withDeadline(this.#asking, DEADLINE, "No answer.").catch(() => undefined);
    for (const metric of [this.#rows, this.#lag, this.#relayed]) metric.reset();
    for (const [outcome, count] of Object.entries({ ...this.#readings.totals() }))
      this.#relayed.inc({ outcome }, count);
    if (!backlogs) return;
    const idle = Array.from(this.#queues, (queue) => ({ destination: own, queue, rows: 0, lagMs: 0 }));
    for (const { destination, queue, rows, lagMs } of [...idle, ...backlogs]) {
      if (destination === own) this.#queues.add(queue);
      this.#rows.set({ destination, queue }, rows);
      this.#lag.set({ destination, queue }, lagMs / 1000);
    }
  }
}
