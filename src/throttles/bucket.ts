import type { Permit, ThrottleRequest } from "../dispatch/deps.js";
import { type Wait, WaitList } from "../dispatch/waiting.js";
import type { StateChange } from "../transports/capabilities.js";
import { LocalLimit } from "./local-limit.js";
import type { ClockedStore } from "./store.js";
import { type Rate, Window } from "./window.js";

/**
 * A new message is parked in the worker if its wait is shorter than this. Otherwise it is returned to the
 * queue with a reservation.
 */
const PARK_NEW = 2000;
/** A message that returns for its reservation may be early, so it may be parked for longer. */
const PARK_RESERVED = 10_000;
/** A permit must be used within this fraction of `per`, and occupies the window for that much longer. */
const SLACK = 0.04;
const MOST_SLACK = 1000;

/** What the buckets of one throttle have in common. */
export interface BucketHost {
  readonly name: string;
  readonly store: ClockedStore;
  /** Asks for a round trip that includes this bucket. */
  schedule(bucket: Bucket): void;
}

/** The decisions of one round trip. They apply only if the compare-and-set on the store's value succeeds. */
export interface Plan {
  readonly change: StateChange;
  /**
   * Applies the store's answer. Returns false if another worker changed the value, so that a new plan is
   * needed.
   */
  commit(entry: { readonly written: boolean; readonly value: string | null }): boolean;
}

interface Grant {
  /** By `performance.now()`. */
  readonly useBy: number;
  readonly freeAt: number;
}

/** A decision that the step must wait, before it has a place in the wait list. */
interface Refusal {
  readonly delay: number;
  readonly parks: boolean;
  /** True if the delay comes from a reservation in the shared window, and not from `localConcurrency`. */
  readonly isReserved: boolean;
}

interface PermitRequest {
  readonly request: ThrottleRequest;
  /** Set when renewing an expired permit: the old grant, if unused, and the number of renewals so far. */
  readonly renewal?: { readonly unused: Grant | undefined; readonly count: number };
  readonly answer: (answer: Grant | Wait) => void;
}

/** One throttle key in one worker: the steps that ask for a permit, those that are parked, and those that run. */
export class Bucket {
  readonly name: string;
  readonly parked = new WaitList(() => this.#wakeSoon());
  /** When the last message that this worker handed back is due, by `performance.now()`. */
  backlogUntil = 0;
  readonly #host: BucketHost;
  readonly #rate: () => Rate | undefined;
  readonly #local: LocalLimit;
  /** The store's value when it was last seen. */
  #stored: string | null = null;
  #asks: PermitRequest[] = [];
  /**
   * The end of a pause that this worker has started, by `performance.now()`, and the callers waiting for it
   * to be stored.
   */
  #pausedUntil = 0;
  #pausing: (() => void)[] = [];
  #timer: NodeJS.Timeout | undefined;
  #isWakeDue = false;
  #retryAt = 0;

  constructor(name: string, host: BucketHost, rate: () => Rate | undefined, localConcurrency?: number) {
    this.name = name;
    this.#host = host;
    this.#rate = rate;
    this.#local = new LocalLimit(localConcurrency);
  }

  get isIdle(): boolean {
    const busy = this.#asks.length + this.#pausing.length + this.parked.size + this.#local.running;
    return busy === 0 && !this.#local.hasBacklog && performance.now() >= this.#pausedUntil;
  }

  async admit(request: ThrottleRequest): Promise<Permit | Wait> {
    const answer = await this.#ask(request);
    return "kind" in answer ? answer : this.#permit(request, answer);
  }

  plan(): Plan {
    const { store } = this.#host;
    const [expected, asked, paused] = [this.#stored, this.#asks.length, this.#pausing.length];
    const now = performance.now();
    const window = this.#window(now);
    const taken = { local: 0, parked: 0 };
    const answers = this.#asks.map((ask) => this.#decide(ask, window, now, taken));
    const write = window.isChanged ? { expected, value: window.toString(), ttl: window.ttl } : undefined;
    // Decisions are discarded if the estimate of the store's clock turns out to be wrong.
    const assumed = [store.earliest(now), store.latest(now)] as const;
    return {
      change: { name: this.name, ...(write && { write }) },
      commit: ({ written, value }) => {
        this.#stored = value;
        if (write ? !written : value !== expected) return false;
        if (store.latest(now) < assumed[0] || store.earliest(now) > assumed[1]) return false;
        for (const resolve of this.#pausing.splice(0, paused)) resolve();
        for (const [at, ask] of this.#asks.splice(0, asked).entries()) this.#answer(ask, answers[at]);
        this.#wakeSoon();
        return true;
      },
    };
  }

  /** The store cannot be reached, so every step waits, and tries again after `ms`. */
  refuseAll(ms: number): void {
    this.#retryAt = performance.now() + ms;
    for (const resolve of this.#pausing.splice(0)) resolve();
    for (const ask of this.#asks.splice(0)) {
      const parks = ask.request.canPark && !ask.renewal;
      this.#answer(ask, { delay: parks ? ms : PARK_RESERVED, parks, isReserved: false });
    }
    this.#wakeSoon();
  }

  close(): void {
    clearTimeout(this.#timer);
  }

  #ask(request: ThrottleRequest, renewal?: PermitRequest["renewal"]): Promise<Grant | Wait> {
    return new Promise((answer) => {
      this.#asks.push({ request, answer, ...(renewal && { renewal }) });
      this.#host.schedule(this);
    });
  }

  #window(now: number): Window {
    const { store } = this.#host;
    const window = new Window(this.#stored, this.#rate(), store.earliest(now));
    // Until a pause is stored, apply it using the upper bound of the store's clock. Afterwards the stored
    // state has it.
    if (this.#pausing.length > 0) window.pause(store.latest(this.#pausedUntil));
    else if (now < this.#pausedUntil) window.pause(store.earliest(this.#pausedUntil));
    return window;
  }

  /** `taken` counts what earlier requests in the same plan have been given. */
  #decide(
    { request, renewal }: PermitRequest,
    window: Window,
    now: number,
    taken: { local: number; parked: number },
  ): Grant | Refusal {
    const { store } = this.#host;
    const usual = Math.min((this.#rate()?.per ?? Infinity) * SLACK, MOST_SLACK);
    const slack = Math.max(usual, 1.5 * store.roundTrip + 1) * 2 ** (renewal?.count ?? 0);
    const grant = (): Grant => ({ useBy: now + slack, freeAt: window.grant(store.latest(now + slack)) });

    if (renewal) {
      if (renewal.unused) window.refund(renewal.unused.freeAt);
      if (window.free > 0) return grant();
      // If the permit was used, a middleware is calling again. A refusal then fails the attempt with the first
      // call's error, so a reservation would never be claimed.
      const delay = renewal.unused ? window.reserve(window.waitFor(0), usual) : window.waitFor(0);
      return { delay, parks: false, isReserved: true };
    }

    const place = this.parked.placeOf(request.ticket);
    const wasParked = place < this.parked.size;
    const isNew = !wasParked && !request.isReserved;
    // Parked steps have priority, so a step that was not parked needs a permit in addition to theirs. A step that
    // cannot be parked is never woken in turn, so it ignores parked steps whose messages are busy with another
    // step.
    const ahead = wasParked ? 0 : (request.canPark ? place : this.parked.present) + taken.parked;
    const hasLocalRoom = this.#local.free - taken.local > ahead;
    if (hasLocalRoom && window.free > ahead && (!isNew || window.isUnreserved)) {
      if (isNew) window.reserve(0, usual);
      taken.local++;
      return grant();
    }

    const before = wasParked ? place - Math.min(place, this.parked.awake - 1) : ahead;
    const least = window.waitFor(before);
    const wait = isNew ? window.reserve(least, usual) : least;
    const isSoon = wait <= (isNew ? PARK_NEW : Math.max(PARK_RESERVED, 2 * window.precision));
    if (isSoon && request.canPark && (wasParked || this.#local.hasRoomToPark(ahead))) {
      if (!wasParked) taken.parked++;
      return { delay: wait, parks: true, isReserved: true };
    }
    if (isSoon && !hasLocalRoom) return { delay: wait, parks: false, isReserved: false };
    return { delay: isNew ? wait : window.reserve(least, usual), parks: false, isReserved: true };
  }

  #answer({ request, renewal, answer }: PermitRequest, decision: Grant | Refusal | undefined): void {
    if (!decision) return;
    if ("useBy" in decision) {
      request.ticket?.leave();
      if (!renewal) this.#local.running++;
      answer(decision);
      return;
    }
    const { parks, isReserved } = decision;
    const isLocal = !isReserved && !parks && this.#local.free < Infinity;
    // The minimum delay prevents a busy loop when a message can neither run nor be parked.
    const delay = Math.max(decision.delay, isLocal ? this.#local.nextDelay(this.parked.size) : 20);
    if (!parks) this.backlogUntil = Math.max(this.backlogUntil, performance.now() + delay);
    const ticket = parks ? this.parked.enter(request.ticket) : undefined;
    answer({ kind: "wait", delay, ticket, throttle: this.#host.name });
  }

  #permit(request: ThrottleRequest, first: Grant): Permit {
    const grantedAt = performance.now();
    let unused: Grant | undefined = first;
    let count = 0;
    let isReleased = false;
    return {
      kind: "permit",
      use: () => {
        const now = performance.now();
        if (!unused || now > unused.useBy || now < this.#pausedUntil) return false;
        [unused, count] = [undefined, 0];
        return true;
      },
      renew: async () => {
        const answer = await this.#ask({ ...request, ticket: undefined }, { unused, count: count++ });
        if ("kind" in answer) return answer;
        unused = answer;
        return undefined;
      },
      pause: (ms) => {
        this.#pausedUntil = Math.max(this.#pausedUntil, performance.now() + ms);
        this.#host.schedule(this);
        return new Promise((resolve) => this.#pausing.push(resolve));
      },
      release: () => {
        if (isReleased) return;
        isReleased = true;
        this.#local.ended(performance.now() - grantedAt);
        this.#wakeSoon();
      },
    };
  }

  /** Many calls can end in one turn of the event loop, so coalesce their wake-ups. */
  #wakeSoon(): void {
    if (this.#isWakeDue) return;
    this.#isWakeDue = true;
    queueMicrotask(() => {
      this.#isWakeDue = false;
      this.#wake();
    });
  }

  /** Wakes as many parked steps as could start, as far as this worker knows, and sets a timer for the next. */
  #wake(): void {
    clearTimeout(this.#timer);
    if (!this.parked.hasSleeper) return;
    const { parked } = this;
    const now = performance.now();
    let wait = this.#retryAt - now;
    if (wait <= 0) {
      const window = this.#knownWindow(now);
      parked.wake(Math.min(window?.free ?? 1, this.#local.free) - parked.awake);
      // If there is no local capacity, or woken steps have not yet requested a permit, a later event calls
      // this again.
      if (!window || !parked.hasSleeper || this.#local.free <= parked.awake) return;
      wait = window.waitFor(parked.awake);
    }
    this.#timer = setTimeout(() => this.#wake(), Math.min(Math.max(Math.ceil(wait), 1), PARK_RESERVED));
  }

  /**
   * Undefined if the time or the state is unknown. The next request then finds out, and reports any error.
   */
  #knownWindow(now: number): Window | undefined {
    try {
      return this.#host.store.knowsTime ? this.#window(now) : undefined;
    } catch {
      return undefined;
    }
  }
}
