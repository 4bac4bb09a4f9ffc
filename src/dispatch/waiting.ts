import { ignore } from "../base/maybe-async.js";

/** The result of a step that cannot run now. It does not use up an attempt. */
export interface Wait {
  readonly kind: "wait";
  /** Milliseconds before the message is due again, if it is handed back to the queue. */
  readonly delay: number;
  /** Set if the wait is short enough to keep the message parked in this worker. */
  readonly ticket?: Ticket | undefined;
  /** The throttle that has reserved a time for the step, so that it does not line up again. */
  readonly throttle?: string | undefined;
  /** The step itself asked to wait, with a DeferError. */
  readonly isDeferral?: true;
}

/** Carries a `Wait` out of a stage that finds out too late to return one. */
export class MustWait extends Error {
  override readonly name = "MustWait";
  readonly #wait: Wait;

  constructor(wait: Wait) {
    super("The step must wait, and will run later. This does not use up an attempt.");
    this.#wait = wait;
  }

  /** Not by `instanceof`, which throws for some things that user code can throw. */
  static waitIn(thrown: unknown): Wait | undefined {
    return typeof thrown === "object" && thrown !== null && #wait in thrown ? thrown.#wait : undefined;
  }
}

/** A message's claim on one of its worker's `concurrency` slots. */
export interface Slot {
  /** The message runs alone after a crash. It keeps its slot, and waits for no batch. */
  readonly isAlone: boolean;
  /** False when the worker is stopping, or holds too many parked messages. Batch items park regardless. */
  readonly canPark: boolean;
  /** Gives up the slot, and resolves with it again some time after `until` has resolved. */
  park(reason: ParkReason, until: PromiseLike<unknown>): Promise<void>;
  /** Takes another slot, for work on behalf of several parked messages. Resolves with its release. */
  borrow(): Promise<() => void>;
  /** Set if code has held the event loop for long. Wait for it, so that leases are renewed, and ask again. */
  nextTurn(): Promise<void> | undefined;
}

export type ParkReason = "admission" | "batch" | "publish";

/** For a dispatch outside a worker, where nothing limits how many messages run. */
export const UNLIMITED_SLOT: Slot = {
  isAlone: false,
  canPark: false,
  park: async (_reason, until) => {
    await until;
  },
  borrow: () => Promise.resolve(ignore),
  nextTurn: () => undefined,
};

/** A step's place in a `WaitList`. It keeps that place while it is awake, until it leaves. */
export class Ticket {
  /** It is time to ask for admission again. */
  isAwake = false;
  /**
   * Set only while its message is parked. A message that is busy with another step is skipped: it would block
   * everyone behind it, and deadlock if that other step is among them.
   */
  onWake: (() => void) | undefined;
  readonly list: WaitList;
  readonly since = performance.now();

  constructor(list: WaitList) {
    this.list = list;
  }

  leave(): void {
    this.list.remove(this);
  }
}

/** The parked steps of one breaker or one throttle key, in the order that they came. */
export class WaitList {
  readonly #tickets: Ticket[] = [];
  readonly #onChange: () => void;
  #awake = 0;
  #isClosed = false;

  /** `onChange` is called when another ticket may be due to wake. */
  constructor(onChange: () => void = ignore) {
    this.#onChange = onChange;
  }

  get size(): number {
    return this.#tickets.length;
  }

  get awake(): number {
    return this.#awake;
  }

  /** The tickets that are not passed over. */
  get present(): number {
    return this.#tickets.reduce((count, { onWake }) => count + Number(onWake !== undefined), 0);
  }

  get hasSleeper(): boolean {
    return this.#tickets.some(isSleeper);
  }

  /** How many are ahead of `ticket`; all of them, if it is not in this list. */
  placeOf(ticket: Ticket | undefined): number {
    const at = ticket?.list === this ? this.#tickets.indexOf(ticket) : -1;
    return at < 0 ? this.size : at;
  }

  /** Gives a step the place of its earlier ticket if it has one, and else the last. */
  enter(earlier: Ticket | undefined): Ticket {
    const ticket = this.#tickets[this.placeOf(earlier)] ?? new Ticket(this);
    if (ticket === earlier) this.passOver(ticket);
    else this.#tickets.push(ticket);
    return ticket;
  }

  /** Calls `onWake` when it is the ticket's turn. */
  sleep(ticket: Ticket, onWake: () => void): void {
    ticket.onWake = onWake;
    if (this.#isClosed) this.wake();
    else this.#onChange();
  }

  /** The ticket keeps its place, and is not woken until it sleeps again. */
  passOver(ticket: Ticket): void {
    ticket.onWake = undefined;
    if (!ticket.isAwake) return;
    ticket.isAwake = false;
    this.#awake--;
    this.#onChange();
  }

  /** Wakes the first `count` sleepers that pass `test`. */
  wake(count = Infinity, test?: (ticket: Ticket) => boolean): void {
    let left = count;
    for (const ticket of this.#tickets) {
      if (left <= 0) return;
      if (!isSleeper(ticket) || (test && !test(ticket))) continue;
      left--;
      this.#awake++;
      ticket.isAwake = true;
      ticket.onWake?.();
    }
  }

  /** Wakes every ticket, now or as soon as it sleeps. */
  close(): void {
    this.#isClosed = true;
    this.wake();
  }

  remove(ticket: Ticket): void {
    const at = this.#tickets.indexOf(ticket);
    if (at < 0) return;
    this.#tickets.splice(at, 1);
    if (ticket.isAwake) this.#awake--;
    ticket.isAwake = false;
    this.#onChange();
  }
}

function isSleeper({ isAwake, onWake }: Ticket): boolean {
  return !isAwake && onWake !== undefined;
}
