import { setMaxListeners } from "node:events";
import { ignore } from "../base/maybe-async.js";
import type { Registry } from "../registry/registry.js";
import { Services } from "../dispatch/services.js";
import { Watchdog } from "../dispatch/watchdog.js";
import type { Consumer } from "../transports/contract.js";
import { Breaker } from "./breaker.js";
import { untilDrained } from "./drain.js";
import { Health } from "./health.js";
import type { Totals } from "./job.js";
import type { ProbeServer } from "./probe-server.js";
import { Processor } from "./processor.js";
import { redactLog } from "./redacted-log.js";
import { Reporter } from "./reporter.js";
import type { WorkerSettings } from "./settings.js";
import { shutDown } from "./shutdown.js";
import { watchForStall } from "./stall.js";

/** A running worker. */
export interface Worker {
  /** Takes no more work, lets running messages finish within the grace, hands back the rest and closes services. */
  stop(): Promise<void>;
  /** Loads the rules again. Rejects with the faults of a bad set, and the old one stays. */
  reload(): Promise<void>;
  /** Resolves once it has stopped, and rejects if it could not go on. Left unhandled, that ends the process. */
  readonly done: Promise<Totals>;
  /** Where /healthz, /readyz and /metrics are served, if `port` was given. */
  readonly port: number | undefined;
}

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
    const deps = {
      log,
      guardLog: redactLog,
      publish,
      services: this.#services,
      watchdog: this.#watchdog,
      breaker: this.#breaker,
      get observeStep() {
        return reporter.stepObserver;
      },
    };
    this.#processor = new Processor(registry, deps, settings, reporter);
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

  /** Resolves once every queue is being read, or its broker has been found to be away. */
  async start(): Promise<void> {
    const { queues, concurrency, log } = this.#settings;
    try {
      await this.#serveProbes();
      // Consumers that started now would never be closed.
      if (this.#isStopping()) return;
      for (const warning of this.#processor.registry.warnings) log.warn(warning);
      await new Promise<void>((resolve, reject) => {
        this.#consumers = queues.map((queue) => this.#consume(queue, resolve));
        Promise.all(this.#consumers).then(
          () => {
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
      this.#processor.registry = await this.#settings.loadRegistry();
      this.#settings.log.info("The rules have been reloaded");
    });
    this.#reloading = reloaded.catch(ignore);
    return reloaded;
  }

  /** Stops by itself once no queue has anything due, awaiting a retry or claimed by any worker. */
  stopWhenDrained(): void {
    Promise.all(this.#consumers)
      .then((consumers) => untilDrained(consumers, this.#processor, this.#reporter, this.#stopping.signal))
      .then(() => this.stop(), this.#failUnlessStopping);
  }

  /** For a process that is about to end: names the messages that may be the reason. */
  logRunning(): void {
    this.#reporter.abandoned(this.#processor.jobsIn("running"));
  }

  #consume(queue: string, onTrouble: () => void): Promise<Consumer> {
    return this.#settings.transport.consume(queue, {
      ...this.#processor.intake(queue),
      concurrency: this.#settings.concurrency,
      share: this.#settings.concurrency,
      parked: 0,
      onRoom: ignore,
      stopping: this.#stopping.signal,
      trouble: (activity, error) => {
        this.#health.trouble(queue, activity, error);
        onTrouble();
      },
      fail: (error) => this.#fail(error),
    });
  }

  async #serveProbes(): Promise<void> {
    const { port, host, queues, transport } = this.#settings;
    if (port === undefined) return;
    const [{ Metrics }, { serveProbes }] = await Promise.all([
      import("./metrics.js"),
      import("./probe-server.js"),
    ]);
    const metrics = new Metrics({
      queues,
      running: (queue) => this.#processor.jobsIn("running").filter((job) => job.queue === queue).length,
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
    try {
      await shutDown(this.#settings, {
        processor: this.#processor,
        consumers: this.#consumers,
        health: this.#health,
        reporter: this.#reporter,
        services: this.#services,
      });
    } finally {
      clearInterval(sampler);
      this.#watchdog.close();
      this.#probes?.close();
    }
    if (!this.#failure) this.#settings.log.info(this.#reporter.totals, "The worker has stopped");
  }
}
