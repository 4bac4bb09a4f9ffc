import { EventEmitter } from "node:events";
import { type FSWatcher, utimesSync, watch } from "node:fs";
import type { Database } from "./database.js";

/**
 * The longest interval between two polls of the file. It bounds the wait when a file-system event is lost.
 */
const WATCHED_POLL_MS = 250;
/** The longest interval if the file cannot be watched, as when the system's limit on watches is reached. */
const UNWATCHED_POLL_MS = 40;
/** Events that follow each other within this time count as one burst. */
const BURST_MS = 4;
/** After this many events of one burst the watch is off for `BURST_MS`, so that a busy file is polled instead. */
const LONGEST_BURST = 8;

// Shared by every connection of this process.
const arrivals = new EventEmitter().setMaxListeners(0);

/**
 * Call this after a commit. It wakes the queue's consumers in this process, and touches the write-ahead log for
 * those in others: their events for its pages came before the sync, while the commit was not yet visible.
 */
export function announceArrival(db: Database, queue: string): void {
  arrivals.emit(`${db.path}\0${queue}`);
  try {
    const now = new Date();
    utimesSync(db.walPath, now, now);
  } catch {
    // Only the file's owner may do that. The consumers then find the commit by polling.
  }
}

/** Tells a consumer when its queue may have changed, and how long it may sleep otherwise. */
export class ChangeListener {
  readonly #db: Database;
  readonly #event: string;
  readonly #onChange: () => void;
  #watcher: FSWatcher | undefined;
  #changedAt = performance.now();
  #burst = 0;

  constructor(db: Database, queue: string, onChange: () => void) {
    this.#db = db;
    this.#event = `${db.path}\0${queue}`;
    this.#onChange = onChange;
    arrivals.on(this.#event, onChange);
  }

  /**
   * Starts watching, and returns the milliseconds until the next poll. Not every writer announces its commit, so
   * the polls after an event follow each other quickly at first, and then at doubling intervals.
   */
  watch(): number {
    const quiet = Math.floor(performance.now() - this.#changedAt);
    if (quiet >= BURST_MS) this.#burst = 0;
    if (this.#burst < LONGEST_BURST) this.#watcher ??= this.#startWatcher();
    const longest = this.#watcher ? WATCHED_POLL_MS : UNWATCHED_POLL_MS;
    return quiet < BURST_MS ? 1 : Math.min(Math.floor(quiet / 2), longest);
  }

  /** Call this before writing, or the consumer's own commits would wake it. */
  unwatch(): void {
    this.#watcher?.close();
    this.#watcher = undefined;
    this.#changedAt = performance.now();
  }

  close(): void {
    this.unwatch();
    arrivals.off(this.#event, this.#onChange);
  }

  #startWatcher(): FSWatcher | undefined {
    const changed = (event: unknown): void => {
      this.#changedAt = performance.now();
      // After any other event, this watch may be dead.
      if (event !== "change" || ++this.#burst >= LONGEST_BURST) this.unwatch();
      this.#onChange();
    };
    try {
      // Some systems open the watched file. That is safe for the log alone, on which SQLite holds no lock.
      return watch(this.#db.walPath, { persistent: false }, changed).on("error", changed);
    } catch {
      return undefined;
    }
  }
}
