import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { atMost, withDeadline } from "../base/deadline.js";
import { errorMessage } from "../base/describe-error.js";
import { ignore } from "../base/maybe-async.js";
import { hidePasswords } from "../base/secrets.js";
import type { Registry } from "../dispatch/registry.js";
import { Services } from "../dispatch/services.js";
import { Watchdog } from "../dispatch/watchdog.js";
import { flushSpans } from "../telemetry/tracing.js";
import type { Consumer } from "../transports/contract.js";
import { Breaker } from "./breaker.js";
import { Health } from "./health.js";
import type { Totals } from "./job.js";
import type { ProbeServer } from "./probe-server.js";
import { Processor } from "./processor.js";
import { redactLog } from "./redacted-log.js";
import { Reporter } from "./reporter.js";
import type { WorkerSettings } from "./settings.js";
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

/** How long aborted code gets to return, so that it seldom overlaps with its message's next delivery. */
const AFTER_ABORT = 200;
/** What storing outcomes gets beyond the grace: enough for a slow broker, and little for one known to be away. */
const HANDING_BACK = 3000;
const LAST_TRY = 300;
const CLOSING_SERVICES = 5000;
const FLUSHING_SPANS = 2000;
/** What `onDead` gets when no grace is left. */
const LAST_CALLS = 1000;
const DRAIN_POLL = 10;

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
    const surroundings = {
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
    this.#processor = new Processor(registry, surroundings, settings, reporter);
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
    this.#untilDrained().then(() => this.stop(), this.#failUnlessStopping);
  }

  /** For a process that is about to end: names the messages that may be the reason. */
  logRunning(): void {
    this.#reporter.abandoned(this.#processor.jobsIn("running"));
  }

  async #untilDrained(): Promise<void> {
    const consumers = await Promise.all(this.#consumers);
    // A step on one queue may send to another that has just been found empty, so ask all of them twice.
    const needed = Math.min(consumers.length, 2);
    for (let passes = 0, wait = DRAIN_POLL; passes < needed;) {
      if (passes === 0) await sleep(wait, undefined, { signal: this.#stopping.signal });
      const before = this.#reporter.confirmed;
      const isIdle = (): boolean => this.#processor.isIdle && this.#reporter.confirmed === before;
      wait = isIdle() ? Math.min(wait * 1.5, 200) : DRAIN_POLL;
      // While the broker is away nothing is known, and the consumer reports the trouble.
      const answers = isIdle() && (await Promise.all(consumers.map((c) => c.drained().catch(() => false))));
      passes = answers && answers.every(Boolean) && isIdle() ? passes + 1 : 0;
    }
  }

  #consume(queue: string, onTrouble: () => void): Promise<Consumer> {
    return this.#settings.transport.consume(queue, {
      ...this.#processor.intake(queue),
      concurrency: this.#settings.concurrency,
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
      await this.#shutDown();
    } finally {
      clearInterval(sampler);
      this.#watchdog.close();
      this.#probes?.close();
    }
    if (!this.#failure) this.#settings.log.info(this.#reporter.totals, "The worker has stopped");
  }

  async #shutDown(): Promise<void> {
    const { grace, log } = this.#settings;
    const processor = this.#processor;
    const deadline = performance.now() + grace;
    const quiet = processor.stop();
    if (processor.running > 0)
      log.info({ running: processor.running, grace }, "Stopping; running messages may finish");
    await atMost(grace, quiet);

    const isLate = processor.running > 0;
    if (isLate) {
      log.warn(
        { running: processor.running },
        "The grace has run out; running messages are aborted and handed back",
      );
      processor.abortAll(new Error("The worker is shutting down."));
      await atMost(AFTER_ABORT, quiet);
      processor.handBackAll();
    }

    // With the broker away this must end within the grace, yet a hand-back needs time even when none is left.
    const least = this.#health.isFailing("connection") ? LAST_TRY : HANDING_BACK;
    const budget = Math.min(
      Math.max((deadline - performance.now()) * 0.7, isLate ? least : least / 3),
      10_000,
    );
    const closing = this.#consumers.map((starting) =>
      starting.then((consumer) => consumer.close(budget), ignore),
    );
    await atMost(budget + AFTER_ABORT, Promise.allSettled(closing));
    const messages = processor.jobsIn("settling").length;
    if (messages > 0)
      log.warn({ messages }, "Some outcomes could not be stored; those messages will be delivered again");
    await this.#reporter.close(Math.max(deadline - performance.now(), LAST_CALLS));
    await this.#closeServices();
    await atMost(FLUSHING_SPANS, flushSpans());
  }

  async #closeServices(): Promise<void> {
    const { log } = this.#settings;
    const closed = this.#services.close((service, error) => {
      log.error({ service, error: hidePasswords(errorMessage(error)) }, "A service failed to close");
    });
    const late = `A service did not close within ${CLOSING_SERVICES} ms, and the worker waits no longer`;
    await withDeadline(closed, CLOSING_SERVICES, late).catch(() => log.warn(late));
  }
}
