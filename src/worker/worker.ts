import { setMaxListeners } from "node:events";
import { inCleanContext } from "../base/async-context.js";
import { atMost } from "../base/deadline.js";
import { ignore } from "../base/maybe-async.js";
import type { Registry } from "../registry/registry.js";
import { allSteps, type Step } from "../registry/route.js";
import { Batches } from "../dispatch/batches.js";
import type { Run } from "../dispatch/run.js";
import type { Addressed } from "../sending/pending-sends.js";
import { Services } from "../dispatch/services.js";
import { Watchdog } from "../dispatch/watchdog.js";
import { type ThrottleReading, Throttles } from "../throttles/throttles.js";
import type { Consumer, Receiver } from "../transports/contract.js";
import { Breaker } from "./breaker.js";
import { untilDrained } from "./drain.js";
import { Health } from "./health.js";
import { Heartbeat, type WorkerReport } from "./heartbeat.js";
import type { Totals } from "./job.js";
import type { ProbeServer } from "./probe-server.js";
import { Processor } from "./processor.js";
import { Publisher } from "./publisher.js";
import { Reporter } from "./reporter.js";
import type { WorkerOutbox, WorkerSettings } from "./settings.js";
import { shutDown } from "./shutdown.js";
import { watchForStall } from "./stall.js";

/** A running worker. */
export interface Worker {
  /**
   * Takes no more work, lets running messages finish within the grace period, hands back the rest and closes
   * services.
   */
  stop(): Promise<void>;
  /**
   * Loads the rules again. If they are invalid it rejects with the errors, and the previous rules stay in
   * effect.
   */
  reload(): Promise<void>;
  /** Resolves once it has stopped, and rejects if it could not go on. Left unhandled, that ends the process. */
  readonly done: Promise<Totals>;
  /** Where /healthz, /readyz and /metrics are served, if `port` was given. */
  readonly port: number | undefined;
}

/** Milliseconds that starting and stopping wait for the heartbeat, so that `status` is right at once. */
const HEARTBEAT_WAIT = 1000;

/** The life of a worker, from start-up to shutdown. */
export class RunningWorker implements Worker {
  readonly done: Promise<Totals>;
  /** Never rejects, so that waiting for it does not silence a rejection of `done`. */
  readonly ended: Promise<void>;
  readonly #settings: WorkerSettings;
  readonly #health: Health;
  readonly #reporter: Reporter;
  readonly #processor: Processor;
  readonly #breaker: Breaker | undefined;
  readonly #throttles: Throttles;
  readonly #heartbeat: Heartbeat;
  readonly #outbox: WorkerOutbox | undefined;
  readonly #reading = new Map<string, Consumer>();
  readonly #services = new Services();
  readonly #watchdog = new Watchdog();
  readonly #stopping = new AbortController();
  #consumers: Promise<Consumer>[] = [];
  #probes: ProbeServer | undefined;
  #failure: { error: unknown } | undefined;
  #reloading: Promise<unknown> = Promise.resolve();

  constructor(settings: WorkerSettings, registry: Registry) {
    const { log, lease, breaker, publish } = settings;
    this.#settings = settings;
    this.#health = new Health(log, lease);
    this.#breaker = breaker && new Breaker(breaker, log);
    const reporter = (this.#reporter = new Reporter(settings, (error) => this.#fail(error)));
    const publisher = new Publisher(publish, this.#health);
    this.#throttles = new Throttles({
      state: (space) => settings.transport.state?.(space),
      ownedFraction: (queue) => this.#reading.get(queue)?.ownedFraction?.() ?? 1,
      trouble: (activity, error) => this.#health.trouble(undefined, activity, error),
    });
    this.#outbox = settings.outbox?.({
      stopping: this.#stopping.signal,
      health: this.#health,
      registry: () => this.#processor.registry,
      fail: (error) => this.#fail(error),
      onRejected: () => (reporter.totals.dead += 1),
    });
    const deps = {
      log,
      publish: (messages: readonly Addressed[], run: Run) => publisher.publish(messages, run),
      services: this.#services,
      watchdog: this.#watchdog,
      breaker: this.#breaker,
      throttles: this.#throttles,
      batches: new Batches(),
      transactions: this.#outbox?.transactions,
      observe: (step: Step, runs: readonly Run[]) => reporter.observe(step, runs),
    };
    this.#processor = new Processor(registry, deps, settings, reporter);
    this.#heartbeat = new Heartbeat(settings, () => this.#report());
    setMaxListeners(0, this.#stopping.signal);
    this.ended = this.#live().catch((error: unknown) => this.#fail(error));
    this.done = this.ended.then(() => {
      if (this.#failure) throw this.#failure.error;
      return reporter.totals;
    });
  }

  get port(): number | undefined {
    return this.#probes?.port;
  }

  /** Resolves once every queue is being read, or its broker has been found to be unreachable. */
  async start(mode: "work" | "drain" = "work"): Promise<void> {
    const { queues, concurrency, log } = this.#settings;
    try {
      await this.#serveProbes();
      const startSchedules = mode === "work" ? await this.#prepareSchedules() : undefined;
      if (!this.#isStopping()) await this.#outbox?.start?.();
      if (this.#failure) await this.done;
      // Consumers that started now would never be closed.
      if (this.#isStopping()) return;
      for (const warning of this.#processor.registry.warnings) log.warn(warning);
      await new Promise<void>((resolve, reject) => {
        // Every line is open before the first claim, so that no queue takes the share of the others.
        const receivers = queues.map((queue) => ({ queue, receiver: this.#receiver(queue, resolve) }));
        this.#consumers = receivers.map(({ queue, receiver }) =>
          inCleanContext(() => this.#consume(queue, receiver)),
        );
        Promise.all(this.#consumers).then(
          async () => {
            await Promise.all([
              atMost(
                HEARTBEAT_WAIT,
                inCleanContext(() => this.#heartbeat.start()),
              ),
              startSchedules?.(),
            ]);
            if (this.#health.phase === "starting") this.#health.phase = "working";
            log.info({ queues, concurrency, port: this.port }, "The worker has started");
            resolve();
          },
          (error: unknown) => {
            if (this.#isStopping() && !this.#failure) {
              resolve();
              return;
            }
            this.#fail(error);
            reject(new Error("The worker could not start.", { cause: error }));
          },
        );
      });
    } catch (error) {
      this.#fail(error);
      await this.done;
    }
  }

  async stop(): Promise<void> {
    if (this.#health.phase !== "failed") this.#health.phase = "stopping";
    this.#stopping.abort();
    await this.done.catch(ignore);
  }

  reload(): Promise<void> {
    // One at a time, so that a slow load cannot overwrite a newer one.
    const reloaded = this.#reloading.then(async () => {
      this.#processor.registry = await inCleanContext(this.#settings.loadRegistry);
      this.#settings.log.info("The rules have been reloaded");
    });
    this.#reloading = reloaded.catch(ignore);
    return reloaded;
  }

  /** Stops by itself once no queue has anything due, awaiting a retry or claimed by any worker. */
  stopWhenDrained(): void {
    Promise.all(this.#consumers)
      .then((consumers) => (this.#outbox?.relay ? [...consumers, this.#outbox.relay] : consumers))
      .then((consumers) => untilDrained(consumers, this.#processor, this.#reporter, this.#stopping.signal))
      .then(() => this.stop(), this.#failUnlessStopping);
  }

  /** For a process that is about to end: names the messages that may be the reason. */
  logRunning(): void {
    this.#reporter.abandoned(this.#processor.activeJobs());
  }

  #receiver(queue: string, onTrouble: () => void): Receiver {
    return Object.assign(this.#processor.intake(queue), {
      concurrency: this.#settings.concurrency,
      stopping: this.#stopping.signal,
      trouble: (activity: string, error?: unknown) => {
        this.#health.trouble(queue, activity, error);
        onTrouble();
      },
      fail: (error: unknown) => this.#fail(error),
    });
  }

  async #consume(queue: string, receiver: Receiver): Promise<Consumer> {
    const consumer = await this.#settings.transport.consume(queue, receiver);
    this.#reading.set(queue, consumer);
    return consumer;
  }

  async #prepareSchedules(): Promise<(() => Promise<void>) | undefined> {
    const { registry } = this.#processor;
    if (registry.schedules.length === 0) return undefined;
    const { prepareSchedules } = await import("./schedule-runner.js");
    const { schedules, queues, log } = this.#settings;
    const fail = (error: unknown): void => this.#fail(error);
    return prepareSchedules(registry, schedules, { queues, log, stopping: this.#stopping.signal, fail });
  }

  async #serveProbes(): Promise<void> {
    const { port, host, queues, transport } = this.#settings;
    if (port === undefined) return;
    const [{ Metrics }, { serveProbes }] = await Promise.all([
      import("./metrics.js"),
      import("./probe-server.js"),
    ]);
    const count = (queue: string, isParked: boolean): number =>
      this.#processor.jobsIn("running").filter((job) => job.queue === queue && !!job.parkedFor === isParked)
        .length;
    const metrics = new Metrics({
      queues,
      outbox: this.#outbox?.readings,
      running: (queue) => count(queue, false),
      parked: (queue) => count(queue, true),
      throttles: () => this.#throttleReadings(),
      isReady: () => this.#health.readiness().ok,
      breakers: () => this.#breaker?.states(this.#processor.registry) ?? new Map<string, boolean>(),
      depth: async (queue) => {
        const [depth, dead] = await Promise.all([transport.depth(queue), transport.letters(queue).count()]);
        return { ...depth, dead };
      },
    });
    metrics.declare([...this.#processor.registry.routes.keys()].map(({ name }) => name));
    this.#reporter.metrics = metrics;
    this.#probes = await serveProbes(this.#health, metrics, port, host);
    if (this.#isStopping()) this.#probes.close();
  }

  #throttleReadings(): Map<string, ThrottleReading> {
    const names = allSteps(this.#processor.registry.routes.values()).flatMap(
      ({ throttle }) => throttle?.name ?? [],
    );
    return new Map([...new Set(names)].map((name) => [name, this.#throttles.reading(name)]));
  }

  #report(): WorkerReport {
    const throttles = Array.from(this.#throttleReadings(), ([name, { parked, backlogMs }]) => ({
      name,
      parked,
      backlogMs: Math.ceil(backlogMs),
    }));
    return {
      queues: this.#settings.queues,
      throttles: throttles.filter(({ parked, backlogMs }) => parked + backlogMs > 0),
    };
  }

  #fail(error: unknown): void {
    this.#failure ??= { error };
    this.#health.phase = "failed";
    this.#stopping.abort();
  }

  readonly #failUnlessStopping = (error: unknown): void => {
    if (!this.#isStopping()) this.#fail(error);
  };

  #isStopping(): boolean {
    return this.#stopping.signal.aborted;
  }

  async #live(): Promise<void> {
    // This timer is also what keeps the process alive.
    const sampler = setInterval(() => this.#health.sample(this.#processor.jobsIn("settling")), 1000);
    watchForStall(this.#health, this.#settings, this.#stopping.signal).catch(this.#failUnlessStopping);
    await new Promise((resolve) => this.#stopping.signal.addEventListener("abort", resolve));
    const relayed = this.#outbox?.close?.();
    // It takes no more work, so it no longer counts as a worker of its queues.
    const signedOff = atMost(
      this.#health.isFailing("connection") ? 0 : HEARTBEAT_WAIT,
      this.#heartbeat.stop(),
    );
    try {
      await shutDown(this.#settings, {
        processor: this.#processor,
        consumers: this.#consumers,
        health: this.#health,
        reporter: this.#reporter,
        services: this.#services,
        throttles: this.#throttles,
      });
      await Promise.all([signedOff, relayed]);
    } finally {
      clearInterval(sampler);
      this.#watchdog.close();
      this.#processor.loop.close();
      this.#breaker?.close();
      this.#throttles.close();
      this.#probes?.close();
    }
    if (!this.#failure) this.#settings.log.info(this.#reporter.totals, "The worker has stopped");
  }
}
