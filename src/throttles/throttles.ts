import { inCleanContext } from "../base/async-context.js";
import { backOff, BROKER_BACK_OFF } from "../base/back-off.js";
import type { Throttle } from "../define/throttle.js";
import type { Permit, StepThrottles, ThrottleRequest } from "../dispatch/deps.js";
import type { Wait } from "../dispatch/waiting.js";
import type { SharedState } from "../transports/capabilities.js";
import { Bucket, type BucketHost } from "./bucket.js";
import { ClockedStore, LocalState } from "./store.js";
import type { Rate } from "./window.js";

const SWEEP_EVERY = 1000;
/** Idle keys are also removed whenever their number has doubled, from this many on. */
const MANY_KEYS = 2048;
/** The part of a limit that a worker gets while it owns no partition, as when it has only replays. */
const LEAST_FRACTION = 0.1;

export interface ThrottleHost {
  /** Undefined if the transport has no shared state. Each worker then takes its `ownedFraction` of a limit. */
  state(space: string): SharedState | undefined;
  ownedFraction(queue: string): number;
  /** Reports that the store cannot be reached. A call with no error reports that it has recovered. */
  trouble(activity: string, error?: unknown): void;
}

/** What waits for one throttle, as far as this worker knows. */
export interface ThrottleReading {
  readonly parked: number;
  /** Milliseconds until the last message that this worker handed back is due. */
  readonly backlogMs: number;
  /** How often a step has had to wait. */
  readonly waits: number;
}

/** The throttles of one worker. */
export class Throttles implements StepThrottles {
  readonly #host: ThrottleHost;
  readonly #limiters = new Map<string, Limiter>();
  #sweeper: NodeJS.Timeout | undefined;

  constructor(host: ThrottleHost) {
    this.#host = host;
  }

  admit(request: ThrottleRequest): Promise<Permit | Wait> {
    const { throttle } = request;
    const limiter = this.#limiters.get(throttle.name) ?? new Limiter(throttle, this.#host);
    this.#limiters.set(throttle.name, limiter);
    this.#sweeper ??= setInterval(() => this.#limiters.forEach((each) => each.sweep()), SWEEP_EVERY).unref();
    return limiter.admit(request);
  }

  reading(name: string): ThrottleReading {
    return this.#limiters.get(name)?.reading() ?? { parked: 0, backlogMs: 0, waits: 0 };
  }

  /** Called at shutdown, so that each parked batch requests a permit again and is returned to the queue. */
  wakeAll(): void {
    for (const { buckets } of this.#limiters.values())
      for (const { parked } of buckets.values()) parked.close();
  }

  close(): void {
    clearInterval(this.#sweeper);
    for (const { buckets } of this.#limiters.values()) for (const bucket of buckets.values()) bucket.close();
  }
}

/** One throttle. It has one round trip to the store in flight, for all the keys that have asked. */
class Limiter implements BucketHost {
  readonly name: string;
  readonly store: ClockedStore;
  readonly buckets = new Map<string, Bucket>();
  readonly #throttle: Throttle;
  readonly #host: ThrottleHost;
  readonly #isShared: boolean;
  readonly #due = new Set<Bucket>();
  #isExchanging = false;
  #failures = 0;
  #retryAt = 0;
  #waits = 0;
  #backlogUntil = 0;
  #sweepAt = MANY_KEYS;

  constructor(throttle: Throttle, host: ThrottleHost) {
    const state = host.state(`throttle:${throttle.name}`);
    this.name = throttle.name;
    this.store = new ClockedStore(state ?? new LocalState());
    this.#throttle = throttle;
    this.#host = host;
    this.#isShared = state !== undefined;
  }

  async admit(request: ThrottleRequest): Promise<Permit | Wait> {
    const { max, localConcurrency } = this.#throttle.options;
    // Without shared state, the limit is divided by partition ownership, which differs for each queue.
    const queue = this.#isShared || max === undefined ? undefined : request.queue;
    const name = JSON.stringify(queue === undefined ? request.key : [request.key, queue]);
    if (this.buckets.size >= this.#sweepAt) this.sweep();
    const bucket =
      this.buckets.get(name) ?? new Bucket(name, this, () => this.#rate(queue), localConcurrency);
    this.buckets.set(name, bucket);
    const admission = await bucket.admit(request);
    if (admission.kind === "wait" && !request.ticket) this.#waits++;
    this.#backlogUntil = Math.max(this.#backlogUntil, bucket.backlogUntil);
    return admission;
  }

  schedule(bucket: Bucket): void {
    this.#due.add(bucket);
    // While the store is unreachable, refuse at once. A step that waited for each retry would block its slot.
    if (this.#failures > 0 && this.#isExchanging) queueMicrotask(() => this.#refuse([bucket]));
    if (this.#isExchanging) return;
    this.#isExchanging = true;
    inCleanContext(() => setImmediate(() => void this.#exchangeAll()));
  }

  /** Removes idle keys, so that they use no memory. */
  sweep(): void {
    for (const [name, bucket] of this.buckets) if (bucket.isIdle) this.buckets.delete(name);
    this.#sweepAt = Math.max(MANY_KEYS, 2 * this.buckets.size);
  }

  reading(): ThrottleReading {
    let parked = 0;
    for (const bucket of this.buckets.values()) parked += bucket.parked.size;
    return { parked, backlogMs: Math.max(this.#backlogUntil - performance.now(), 0), waits: this.#waits };
  }

  /** A share is rounded up to whole calls, and its window is lengthened to match. */
  #rate(queue: string | undefined): Rate | undefined {
    const { max, per } = this.#throttle.options;
    if (max === undefined || per === undefined) return undefined;
    if (queue === undefined) return { max, per };
    const share = max * (this.#host.ownedFraction(queue) || LEAST_FRACTION);
    return { max: Math.ceil(share), per: (per * Math.ceil(share)) / share };
  }

  async #exchangeAll(): Promise<void> {
    const activity = `the counter of throttle "${this.name}"`;
    while (this.#due.size > 0) {
      const buckets = [...this.#due];
      this.#due.clear();
      if (performance.now() < this.#retryAt) {
        this.#refuse(buckets);
        continue;
      }
      try {
        await this.#exchange(buckets);
        if (this.#failures > 0) this.#host.trouble(activity);
        this.#failures = 0;
      } catch (error) {
        this.#host.trouble(activity, error);
        this.#retryAt = performance.now() + backOff(BROKER_BACK_OFF, ++this.#failures);
        this.#refuse(buckets);
      }
      // Let steps that got a permit start first, so that the next requests share one round trip.
      await new Promise(setImmediate);
    }
    this.#isExchanging = false;
  }

  async #exchange(buckets: readonly Bucket[]): Promise<void> {
    if (!this.store.knowsTime) await this.store.swap([{ name: "" }]);
    const plans = buckets.map((bucket) => ({ bucket, plan: bucket.plan() }));
    const entries = await this.store.swap(plans.map(({ plan }) => plan.change));
    for (const [at, { bucket, plan }] of plans.entries()) {
      const entry = entries[at];
      if (!entry || !plan.commit(entry)) this.#due.add(bucket);
    }
  }

  #refuse(buckets: readonly Bucket[]): void {
    const wait = Math.max(this.#retryAt - performance.now(), BROKER_BACK_OFF.delay);
    for (const bucket of buckets) bucket.refuseAll(wait);
  }
}
