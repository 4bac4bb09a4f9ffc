import { EventEmitter } from "node:events";
import { type FSWatcher, watch } from "node:fs";
import type { Database } from "./database.js";

/**
 * The longest interval between two polls of the file. It bounds the wait when a file-system event is lost.
 */
const WATCHED_POLL_MS = 250;
/** The longest interval if the file cannot be watched, as when the system's limit on watches is reached. */
const UNWATCHED_POLL_MS = 40;
/**
 * After an event the watch stays off for this long, so that a busy file is polled instead of raising an event for
 * each page.
 */
const UNWATCH_MS = 4;

// Shared by every connection of this process.
const arrivals = new EventEmitter().setMaxListeners(0);

/** Wakes this process's consumers of the queue. Those of other processes watch the write-ahead log. */
export function announceArrival(path: string, queue: string): void {
  arrivals.emit(`${path}\0${queue}`);
}

/** Tells a consumer when its queue may have changed, and how long it may sleep otherwise. */
export class ChangeListener {
  readonly #db: Database;
  readonly #event: string;
  readonly #onChange: () => void;
  #watcher: FSWatcher | undefined;
  #changedAt = performance.now();

  constructor(db: Database, queue: string, onChange: () => void) {
    this.#db = db;
    this.#event = `${db.path}\0${queue}`;
    this.#onChange = onChange;
    arrivals.on(this.#event, onChange);
  }

  /**
   * Starts watching, and returns the milliseconds until the next poll. The event comes when a writer appends
   * to the log, but its commit is visible only after the sync, which raises no event. So the polls after an
   * event follow each other quickly at first, and then at doubling intervals.
   */
  watch(): number {
    const quiet = Math.floor(performance.now() - this.#changedAt);
    if (quiet < UNWATCH_MS) return 1;
    this.#watcher ??= this.#startWatcher();
    return Math.min(Math.floor(quiet / 2), this.#watcher ? WATCHED_POLL_MS : UNWATCHED_POLL_MS);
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
    const changed = (): void => {
      this.unwatch();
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
