import { syncBuiltinESMExports } from "node:module";
import timers from "node:timers";
import timerPromises from "node:timers/promises";

const EPOCH = Date.UTC(2030, 0, 1);
/** Every callback takes this long, so that code which polls in a loop cannot stop the clock. */
const TICK = 0.01;

class Timer {
  at = 0;
  order = 0;
  isReferenced = true;

  constructor(
    readonly callback: () => void,
    readonly every?: number,
  ) {}

  unref() {
    this.isReferenced = false;
    return this;
  }
}

/** Resolves once every promise that can settle has. */
const microtasks = () => new Promise((resolve) => process.nextTick(resolve));

/** An event loop with virtual time: timers, then immediates, as in Node. Code blocks it by adding to `now`. */
export class Clock {
  now = 0;
  /** Calls of `sleep` that have not ended. */
  sleepers = 0;
  /** Hears of time that passes with nothing to run. */
  onIdle = (ms: number) => void ms;
  readonly #timers = new Set<Timer>();
  #immediates: Timer[] = [];
  #order = 0;

  after(ms: number, callback: () => void, every?: number) {
    return this.#arm(new Timer(callback, every), ms);
  }

  clear(timer) {
    this.#timers.delete(timer);
  }

  /** For a call to the broker, or user code that takes time. It does not count as keeping a process alive. */
  sleep(ms: number) {
    this.sleepers++;
    return new Promise<void>((resolve) => this.after(ms, () => (this.sleepers--, resolve())).unref());
  }

  /** The timers that would keep a process from exiting. */
  get referenced() {
    return [...this.#timers].filter(({ isReferenced }) => isReferenced);
  }

  /** Runs the loop until `isDone`, and returns false if that takes more than `ms`. */
  async runUntil(isDone: () => boolean, ms: number) {
    const end = this.now + ms;
    for (await microtasks(); !isDone();) {
      if (this.#immediates.length === 0) this.#idleUntil(end);
      if (this.now >= end) return false;
      const due = [...this.#timers].filter(({ at }) => at <= this.now);
      for (const timer of due.sort((a, b) => a.at - b.at || a.order - b.order)) {
        if (!this.#timers.delete(timer)) continue;
        if (timer.every !== undefined) this.#arm(timer, timer.every);
        await this.#fire(timer);
      }
      for (const immediate of this.#immediates.splice(0)) await this.#fire(immediate);
    }
    return true;
  }

  /** Takes the place of the process's timers, clocks and random numbers. Returns a function that undoes it. */
  install(seed: number) {
    const setImmediate = (callback) => {
      const immediate = new Timer(callback);
      this.#immediates.push(immediate);
      return immediate;
    };
    const sleep = (ms, value, { signal } = {}) =>
      new Promise((resolve, reject) => {
        signal?.throwIfAborted();
        const abort = () => (this.clear(timer), reject(signal.reason));
        const timer = this.after(ms, () => (signal?.removeEventListener("abort", abort), resolve(value)));
        signal?.addEventListener("abort", abort);
      });
    let state = seed;
    const replacements = [
      [globalThis, "setTimeout", (callback, ms) => this.after(ms, callback)],
      [globalThis, "setInterval", (callback, ms) => this.after(ms, callback, ms)],
      [globalThis, "clearTimeout", (timer) => this.clear(timer)],
      [globalThis, "clearInterval", (timer) => this.clear(timer)],
      [globalThis, "setImmediate", setImmediate],
      [timers, "setImmediate", setImmediate],
      [timerPromises, "setTimeout", sleep],
      [performance, "now", () => this.now],
      [Date, "now", () => EPOCH + Math.floor(this.now)],
      [Math, "random", () => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32],
    ];
    const originals = replacements.map(([owner, name]) => [owner, name, owner[name]]);
    const apply = (list) => {
      for (const [owner, name, value] of list) owner[name] = value;
      syncBuiltinESMExports();
    };
    apply(replacements);
    return () => apply(originals);
  }

  #arm(timer: Timer, ms: number) {
    timer.at = this.now + Math.max(ms || 0, 1);
    timer.order = this.#order++;
    this.#timers.add(timer);
    return timer;
  }

  #idleUntil(end: number) {
    let next = end;
    for (const { at } of this.#timers) next = Math.min(next, at);
    if (next <= this.now) return;
    this.onIdle(next - this.now);
    this.now = next;
  }

  #fire({ callback }: Timer) {
    this.now += TICK;
    callback();
    return microtasks();
  }
}
