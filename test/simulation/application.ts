import {
  action,
  database,
  DeferError,
  handler,
  listener,
  message,
  middleware,
  PermanentError,
  RetryLaterError,
  rules,
  spec,
  throttle,
  validator,
} from "postroom";
import type { StepTransactions } from "../../src/dispatch/deps.js";
import type { Broker } from "./broker.js";
import { LEASE, RATE, TIMEOUT } from "./scenario.js";

const anything = { "~standard": { version: 1, vendor: "simulation", validate: (value) => ({ value }) } };
const [Job, Sent, Probe] = ["JOB", "SENT", "PROBE"].map((name) => message(name, anything));
const THROTTLES = { rate: throttle("rate", RATE), local: throttle("local", { localConcurrency: 1 }) };
const Db = database("db", () => ({}));

const ERRORS = {
  throw: () => new Error("It failed."),
  "throw later": () => new Error("It failed after a while."),
  reject: () => new PermanentError("It is wrong."),
  "retry later": () => new RetryLaterError(150),
  defer: () => new DeferError(200),
  pause: () => new DeferError(300, { pauseThrottle: true }),
};
const DURATIONS = { "throw later": 40, "take long": 300, "return late": 1.5 * TIMEOUT, hang: Infinity };

/** A scenario's definitions. They act as it says, and keep a journal of each call. */
export class Application {
  /** One entry for each message in each call of `handle`, and for each throw of `canHandle`. */
  readonly calls = [];
  /** The writes of committed transactions, as "message step". */
  readonly committed: string[] = [];
  /** A reload turns the rule's condition round, so that it matches the other messages. */
  isRuleFlipped = false;
  readonly #asked = new Set<string>();
  readonly #marks = new Map<string, Promise<boolean>>();

  constructor(
    readonly scenario,
    readonly broker: Broker,
  ) {}

  definitions() {
    const { has, validator: validating, middleware: wrapping } = this.scenario;
    const when = () => ({ isSpecial: !this.isRuleFlipped });
    const isOpen = ({ n }) =>
      !this.calls.some((call) => call.n === n && call.isHandler && this.isFinished(call));
    const later = (answer) => this.broker.clock.sleep(5).then(() => answer);
    const WRAPS = {
      plain: (_ctx, next) => next(),
      slow: (_ctx, next) => this.broker.clock.sleep(60).then(next),
      "forgets to await": (_ctx, next) => void next(),
    };
    return [
      has.first && handler(Job, this.#options("first")),
      handler(Job, this.#options("last")),
      has.listen && listener(Job, this.#options("listen")),
      has.also && listener(Job, this.#options("also")),
      has.rules && action(Job, { ...this.#options("rules/1"), name: "act" }),
      has.rules &&
        rules(() => ({ group: "rules", type: "JOB", rules: [{ id: 1, when: when(), then: "act" }] })),
      validating !== "none" &&
        validator(Job, spec("it is open", validating === "sync" ? isOpen : (job) => later(isOpen(job)))),
      wrapping !== "none" && middleware(WRAPS[wrapping]),
      handler([Sent, Probe], { name: "sink", handle: () => {} }),
    ].filter(Boolean);
  }

  /** The inbox's contract on a database in memory. A mark that is not committed yet makes others wait for it. */
  readonly transactions: StepTransactions = {
    run: async ({ step, runs, body }) => {
      const { clock, latency } = this.broker;
      const names = runs.map(({ id }) => `${id} ${step.name}`);
      await clock.sleep(latency);
      const pending = () => names.map((name) => this.#marks.get(name)).find((mark) => mark?.isPending);
      while (pending()) await pending();
      const unmarked = names.filter((name) => !this.#marks.has(name));
      if (unmarked.length === 0) return;
      let end;
      const mark = Object.assign(new Promise((resolve) => (end = resolve)), { isPending: true });
      for (const name of unmarked) this.#marks.set(name, mark);
      const writes = [];
      try {
        const sends = await body(
          writes,
          runs.filter((_, at) => unmarked.includes(names[at])),
        );
        await clock.sleep(latency);
        this.committed.push(...writes);
        writes.isCommitted = true;
        for (const { queue, record } of [...sends.values()].flat()) this.broker.add(queue, record);
      } catch (error) {
        for (const name of unmarked) this.#marks.delete(name);
        throw error;
      } finally {
        mark.isPending = false;
        end();
      }
    },
  };

  #options(name: string) {
    const step = this.scenario.steps[name];
    const isRule = name === "rules/1";
    const canHandle = (job, ctx) => this.#canHandle(name, job, ctx);
    const asks = name === "first" || (step.canHandle !== "none" && name !== "last" && !isRule);
    return {
      name,
      retry: { attempts: step.attempts },
      ...(asks && { canHandle }),
      ...(step.transaction && { transaction: Db }),
      ...(step.throttle !== "none" && { throttle: THROTTLES[step.throttle] }),
      ...(step.throttle !== "none" && step.hasThrottleKey && { throttleKey: ({ n }) => n % 2 }),
      ...(step.batch && !isRule
        ? { batch: { size: step.batch, wait: 100, handle: (items) => this.#handle(name, items) } }
        : { handle: (payload, ctx) => this.#handle(name, [{ payload, ctx }]) }),
    };
  }

  #canHandle(step: string, { n }, ctx) {
    const { failsAsking, isSpecial } = this.scenario.messages[n];
    const fails = failsAsking === step && !this.#asked.has(`${n} ${step}`);
    this.#asked.add(`${n} ${step}`);
    const call = fails && this.#note(step, n, ctx, { action: "throw", isAsking: true, size: 1 });
    const answer = () => {
      if (!call) return step !== "first" || isSpecial;
      this.#end(call, ctx, "failed");
      throw new Error("canHandle failed.");
    };
    return this.scenario.steps[step].canHandle === "async"
      ? this.broker.clock.sleep(5).then(answer)
      : answer();
  }

  /** One message, or a batch, in which some errors go to `fail` and the others fail the whole call. */
  #handle(step: string, items) {
    const { clock } = this.broker;
    const { sends, transaction } = this.scenario.steps[step];
    const calls = items.map(({ payload, ctx }, at) => {
      const { n } = payload;
      const made = this.calls.filter((call) => call.n === n && call.step === step && !call.isAsking).length;
      const usual = this.scenario.isHeavy ? "block" : "succeed";
      const action = this.scenario.messages[n].actions[step][made] ?? usual;
      if (sends) void ctx.send(Sent, { n, step });
      const writes = transaction ? ctx.get(Db) : undefined;
      writes?.push(`${n} ${step}`);
      if (action === "change the payload") payload.isSpecial = !payload.isSpecial;
      return this.#note(step, n, ctx, { action, writes, size: items.length, leads: at === 0 });
    });
    const finish = () => {
      const goesToFail = (action, at) => items[at].fail && ["reject", "throw later"].includes(action);
      const thrown = calls.find(({ action }, at) => ERRORS[action] && !goesToFail(action, at))?.action;
      const isRolledBack = transaction && calls.some(({ action }) => ERRORS[action]);
      for (const [at, call] of calls.entries()) {
        const action = thrown ?? call.action;
        if (!thrown && ERRORS[action]) items[at].fail(ERRORS[action]());
        const isShared = thrown && items.length > 1 && thrown !== "retry later";
        const result =
          ["defer", "pause"].includes(action) || isShared || (isRolledBack && !ERRORS[action])
            ? "nothing"
            : action === "reject"
              ? "rejected"
              : ERRORS[action]
                ? "failed"
                : "succeeded";
        this.#end(call, items[at].ctx, result);
      }
      if (thrown) throw ERRORS[thrown]();
    };
    if (calls.some(({ action }) => action === "block")) clock.now += LEASE / 10;
    const duration = Math.max(...calls.map(({ action }) => DURATIONS[action] ?? 0));
    if (duration === Infinity) return new Promise(() => {});
    return duration === 0 ? finish() : clock.sleep(duration).then(finish);
  }

  #note(step: string, n: number, ctx, details) {
    const { held } = this.broker.messages.find(({ record }) => record.id === ctx.id);
    const call = {
      n,
      step,
      isHandler: step === "first" || step === "last",
      startedAt: this.broker.clock.now,
      held: held && !held.settlement ? held : undefined,
      result: "hung",
      // The time-out covers middleware too, which may have used nearly all of it.
      leastPatience: (this.scenario.middleware === "slow" ? TIMEOUT : 2 * TIMEOUT) - 1,
      ...details,
    };
    this.calls.push(call);
    return call;
  }

  #end(call, { signal }, result: string) {
    call.endedAt = this.broker.clock.now;
    call.result = signal.aborted ? "aborted" : result;
  }

  /** A call that succeeded has finished its step once what it sent or wrote is stored. */
  isFinished(call) {
    if (call.result !== "succeeded" || call.held?.isLost) return false;
    if (call.writes) return call.writes.isCommitted === true;
    if (!this.scenario.steps[call.step].sends) return true;
    const body = JSON.stringify({ n: call.n, step: call.step });
    const { settledAt = Infinity } = call.held ?? {};
    return this.broker.messages.some(
      ({ record, sentAt }) => record.body === body && sentAt >= call.endedAt && sentAt <= settledAt,
    );
  }
}
