import { checkFormat } from "../base/format-version.js";

const FORMAT = 1;
/**
 * The maximum number of log entries for one window. With a higher `max`, times are rounded up so that permits
 * share entries.
 */
const ENTRIES = 100;
/** How long the state is kept after its last permit. Unclaimed reservations expire with it. */
const LINGER = 10_000;

/** At most `max` calls start in any `per` milliseconds. */
export interface Rate {
  readonly max: number;
  readonly per: number;
}

/** Permits by the time at which they are free again, earliest first. */
type Log = [freeAt: number, count: number][];

interface Stored {
  readonly version: number;
  readonly rate?: string | undefined;
  readonly granted?: Log;
  readonly reserved?: Log;
  readonly pausedUntil?: number;
}

/**
 * The shared state of one throttle key: a sliding-window log. All times are by the store's clock.
 *
 * `granted` enforces the limit. `reserved` projects the same log into the future for the whole backlog, so that a
 * message is returned to the queue only once, with a delay until its permit should be free. It is only an
 * estimate, and a message that comes back still needs a real permit.
 */
export class Window {
  readonly #rate: Rate | undefined;
  readonly #now: number;
  readonly #granted: Log;
  readonly #reserved: Log;
  #pausedUntil: number;
  isChanged = false;

  /** `now` must not be later than the store's clock. With no `rate`, only a pause holds calls back. */
  constructor(stored: string | null, rate: Rate | undefined, now: number) {
    const state = stored === null ? { version: FORMAT } : (JSON.parse(stored) as Stored);
    checkFormat("The state of a throttle", state.version, FORMAT);
    const pending = (log: Log = []): Log => log.filter(([freeAt]) => freeAt > now);
    this.#rate = rate;
    this.#now = now;
    this.#granted = pending(state.granted);
    // Reservations that were made under a different limit are discarded.
    this.#reserved = pending(state.rate === nameOf(rate) ? state.reserved : []);
    this.#pausedUntil = state.pausedUntil ?? 0;
  }

  /** Times are rounded up to a multiple of this many milliseconds. */
  get precision(): number {
    return this.#rate && this.#rate.max > ENTRIES ? Math.ceil(this.#rate.per / ENTRIES) : 1;
  }

  /** How many calls could start now. */
  get free(): number {
    if (this.#pausedUntil > this.#now) return 0;
    return this.#rate ? Math.max(this.#rate.max - total(this.#granted), 0) : Infinity;
  }

  /** False if messages that have a reservation come before a new one. */
  get isUnreserved(): boolean {
    return !this.#rate || total(this.#reserved) < this.#rate.max;
  }

  /** Milliseconds until a permit is free for a call that has `ahead` others before it. */
  waitFor(ahead: number): number {
    const paused = Math.max(this.#pausedUntil - this.#now, 0);
    if (!this.#rate) return paused;
    const { max, per } = this.#rate;
    const freeAt = timeAt(this.#granted, total(this.#granted) - max + (ahead % max)) ?? this.#now;
    return Math.max(freeAt - this.#now, paused) + Math.floor(ahead / max) * per;
  }

  /** Takes a permit for a call that starts by `startsBy`. Returns the time at which it is free again. */
  grant(startsBy: number): number {
    return this.#add(this.#granted, startsBy);
  }

  /** Gives back a permit that was not used. False if its time has passed, and another call may have it. */
  refund(freeAt: number): boolean {
    const entry = this.#granted.find(([time]) => time === freeAt);
    if (!entry) return false;
    if (--entry[1] === 0) this.#granted.splice(this.#granted.indexOf(entry), 1);
    return (this.isChanged = true);
  }

  /** Reserves the next place in the backlog, `least` ms from now or later. Returns the wait for it. */
  reserve(least: number, slack: number): number {
    let due = this.#now + least;
    if (!this.#rate) return least;
    for (let over = total(this.#reserved) - this.#rate.max; over >= 0; over--) {
      const [first] = this.#reserved;
      if (!first) break;
      due = Math.max(due, first[0]);
      if (--first[1] === 0) this.#reserved.shift();
    }
    this.#add(this.#reserved, due + slack);
    return due - this.#now;
  }

  pause(until: number): void {
    if (until <= this.#pausedUntil) return;
    this.#pausedUntil = Math.ceil(until);
    this.isChanged = true;
  }

  /** Milliseconds for which the store must keep the state. */
  get ttl(): number {
    const lastFree = Math.max(this.#granted.at(-1)?.[0] ?? 0, this.#pausedUntil, this.#now);
    return Math.ceil(lastFree - this.#now + LINGER + 2 * this.precision);
  }

  toString(): string {
    return JSON.stringify({
      version: FORMAT,
      rate: nameOf(this.#rate),
      granted: this.#granted,
      reserved: this.#reserved,
      ...(this.#pausedUntil > this.#now && { pausedUntil: this.#pausedUntil }),
    } satisfies Stored);
  }

  #add(log: Log, start: number): number {
    if (!this.#rate) return start;
    const freeAt = Math.ceil((start + this.#rate.per) / this.precision) * this.precision;
    const at = log.findLastIndex(([time]) => time <= freeAt);
    const entry = log[at];
    if (entry?.[0] === freeAt) entry[1]++;
    else log.splice(at + 1, 0, [freeAt, 1]);
    this.isChanged = true;
    return freeAt;
  }
}

function nameOf(rate: Rate | undefined): string | undefined {
  return rate && `${rate.max}/${rate.per}`;
}

function total(log: Log): number {
  return log.reduce((sum, [, count]) => sum + count, 0);
}

/** When the permit at `index` is free; undefined for a negative index, which stands for one that is free now. */
function timeAt(log: Log, index: number): number | undefined {
  let passed = 0;
  return index < 0 ? undefined : log.find(([, count]) => (passed += count) > index)?.[0];
}
