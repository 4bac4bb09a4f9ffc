import { pino } from "pino";
import { Registry } from "../../src/registry/registry.js";
import { dispatchSettings } from "../../src/registry/settings.js";
import { RunningWorker } from "../../src/worker/worker.js";
import { Application } from "./application.js";
import { Broker } from "./broker.js";
import { Clock } from "./clock.js";
import { brokenGuarantees, isRunning, MOST_PATIENCE } from "./guarantees.js";
import { LEASE, TIMEOUT } from "./scenario.js";

const log = pino({ level: "silent" });
const settings = dispatchSettings({ timeout: TIMEOUT, retry: { delay: 100, factor: 2 } });
/** Virtual milliseconds. No scenario needs half of this. */
const LONGEST_RUN = 600_000;
/** What a stop may take beyond its grace. */
const STOP_MARGIN = 3000;

/** Runs real workers through a scenario, and gives the guarantees that they broke. */
export async function simulate(scenario): Promise<string[]> {
  const clock = new Clock();
  const restore = clock.install(scenario.seed);
  try {
    return await new Simulation(scenario, clock).run();
  } finally {
    restore();
    // Unhandled rejections are reported in a real turn of the event loop.
    await new Promise(setImmediate);
  }
}

class Simulation {
  readonly broker: Broker;
  readonly app: Application;
  readonly workers = [];
  readonly problems: string[] = [];
  #pending = 0;

  constructor(
    readonly scenario,
    readonly clock: Clock,
  ) {
    this.broker = new Broker(clock, scenario.latency);
    this.app = new Application(scenario, this.broker);
    this.definitions = this.app.definitions();
    clock.onIdle = (ms) => this.#countIdle(ms);
  }

  async run() {
    const { scenario, clock, broker } = this;
    for (const [n, { sentAt, key, queue, isSpecial }] of scenario.messages.entries()) {
      const record = { id: String(n), type: "JOB", key, headers: [], body: JSON.stringify({ n, isSpecial }) };
      if (scenario.isHeavy) broker.add(queue, { ...record, key: null });
      else this.#at(sentAt, () => broker.add(queue, record));
    }
    for (let count = 0; count < scenario.workers; count++) this.#at(0, () => this.#start());
    const probe = { type: "PROBE", key: null, headers: [], body: "{}" };
    for (const at of scenario.probes ?? []) this.#at(at, () => (broker.add("main", probe).idleFor = 0));
    for (const event of scenario.events) this.#at(event.at, () => this.#happen(event));

    const isSettled = () => this.#pending === 0 && broker.messages.every(({ end }) => end);
    if (!(await clock.runUntil(isSettled, LONGEST_RUN))) this.problems.push("the queue is stuck");
    for (const worker of this.#live()) this.#at(0, () => this.#stop(worker));
    if (!(await clock.runUntil(() => this.#pending === 0, LONGEST_RUN)))
      this.problems.push("a stop never ended");
    if (await clock.runUntil(() => clock.referenced.length === 0, 500)) {
      return [...this.problems, ...broker.problems, ...brokenGuarantees(this.app)];
    }
    return [`a timer outlives the workers: ${clock.referenced[0].callback}`];
  }

  #at(ms: number, work: () => unknown) {
    this.#pending++;
    void new Promise((due) => this.clock.after(ms, due).unref())
      .then(work)
      .catch((error) => this.problems.push(String(error?.stack)))
      .finally(() => this.#pending--);
  }

  #live() {
    return this.workers.filter(({ abortsAt }) => abortsAt === undefined);
  }

  async #start() {
    const { concurrency, breaker, messages, events } = this.scenario;
    const loadRegistry = () => Registry.build(this.definitions, settings, "work");
    const worker = { grace: events.find(({ kind }) => kind === "stop")?.ms ?? 600 };
    worker.running = new RunningWorker(
      {
        queues: [...new Set(["main", ...messages.map(({ queue }) => queue)])],
        grace: worker.grace,
        concurrency,
        lease: LEASE,
        breaker,
        log,
        transport: this.broker.transport(worker),
        outbox: () => ({ transactions: this.app.transactions }),
        loadRegistry,
        publish: (addressed) => this.broker.send(addressed),
      },
      await loadRegistry(),
    );
    this.workers.push(worker);
    worker.running.done.catch((error) => this.problems.push(`a worker failed: ${error.stack}`));
    await worker.running.start();
  }

  async #stop(worker) {
    const { clock, app } = this;
    worker.abortsAt = clock.now + worker.grace;
    await worker.running.stop();
    const blocks = app.calls.filter(
      ({ action, startedAt }) => action === "block" && startedAt > worker.abortsAt - LEASE,
    );
    if (clock.now > worker.abortsAt + STOP_MARGIN + (blocks.length * LEASE) / 10)
      this.problems.push("a stop took too long");
  }

  async #happen({ kind, ms, pick }) {
    const { broker, clock } = this;
    const oneOf = (list) => list[pick % list.length];
    if (kind === "stop") {
      const worker = oneOf(this.#live());
      if (worker) await Promise.all([this.#stop(worker), this.#start()]);
    } else if (kind === "lose lease") {
      const message = oneOf(broker.messages.filter(({ held }) => held));
      if (message) broker.takeOver(message);
    } else if (kind === "reload") {
      this.app.isRuleFlipped = !this.app.isRuleFlipped;
      await Promise.all(this.#live().map(({ running }) => running.reload()));
    } else {
      broker.outageUntil[kind === "refuse sends" ? "sends" : "state"] = clock.now + ms;
    }
  }

  /** A probe needs nothing but a slot, so time in which it waits while no step runs is starvation. */
  #countIdle(ms: number) {
    if (this.clock.sleepers > 0) return;
    const probes = this.broker.messages.filter(({ idleFor, end }) => idleFor !== undefined && !end);
    if (probes.length === 0 || this.app.calls.some((call) => isRunning(call, this.clock.now, MOST_PATIENCE)))
      return;
    for (const probe of probes) probe.idleFor += ms;
  }
}
