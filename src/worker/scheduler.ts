import { inCleanContext } from "../base/async-context.js";
import { Fifo } from "../base/fifo.js";
import { ignore } from "../base/maybe-async.js";
import type { EventLoop } from "./event-loop.js";

/** Something that needs a slot. Each call of `start` must be answered by one of `Scheduler.release`. */
export interface Task {
  start(): void;
}

/** A queue that has been idle for this long loses any share above its equal part. */
const IDLE_MS = 200;

/** One queue's part of the scheduler. */
export class Line {
  readonly waiting = new Fifo<Task>();
  /** Work that was parked. It goes before new messages. */
  readonly resuming = new Fifo<Task>();
  running = 0;
  /** Deliveries that are neither parked nor being settled. */
  held = 0;
  /** The parked deliveries that the transport is told of. */
  parked = 0;
  /** The share that it has shown a need for. */
  demand = 0;
  emptySince = 0;
  onRoom: () => void = ignore;
}

/** Decides what starts next, within one limit for all of a worker's queues, and how much each may claim. */
export class Scheduler {
  readonly #concurrency: number;
  readonly #loop: EventLoop;
  readonly #lines: Line[] = [];
  readonly #loners = new Fifo<{ line: Line; task: Task }>();
  #running = 0;
  #turn = 0;
  #isAlone = false;
  #isPumping = false;
  #isClosed = false;

  constructor(concurrency: number, loop: EventLoop) {
    this.#concurrency = concurrency;
    this.#loop = loop;
    loop.onTurn = () => this.#pump();
  }

  openLine(): Line {
    const line = new Line();
    this.#lines.push(line);
    return line;
  }

  /**
   * How many deliveries a queue should hold. Each queue has an equal part, and a busy one doubles its share
   * into what the others leave unused. So concurrent claims add up to about `concurrency`.
   */
  share(line: Line): number {
    if (this.#lines.length === 1) return this.#concurrency;
    if (line.held === 0 && performance.now() - line.emptySince > IDLE_MS) line.demand = 0;
    const unused = this.#lines.reduce(
      (left, other) => left - (other === line ? 0 : other.held),
      this.#concurrency,
    );
    return Math.max(Math.ceil(this.#concurrency / this.#lines.length), Math.min(line.demand, unused));
  }

  /** Counts a delivery in to a line's `held`, or out of it. */
  hold(line: Line, change: 1 | -1): void {
    line.held += change;
    if (this.#lines.length === 1) return;
    if (line.held === 0) {
      line.emptySince = performance.now();
      for (const other of this.#lines) if (other.held > 0) other.onRoom();
    } else if (2 * line.held > line.demand && line.demand < this.#concurrency) {
      line.demand = Math.min(2 * line.held, this.#concurrency);
      line.onRoom();
    }
  }

  /** A task that must run alone goes before all others, once those that are running have ended. */
  add(line: Line, task: Task, alone: boolean): void {
    if (alone) this.#loners.push({ line, task });
    else line.waiting.push(task);
    this.#pump();
  }

  /** Resolves with a slot for work that has begun already, even after `close`. */
  resume(line: Line): Promise<void> {
    return new Promise((start) => {
      line.resuming.push({ start });
      this.#pump();
    });
  }

  release(line: Line): void {
    line.running--;
    this.#running--;
    this.#isAlone = false;
    this.#pump();
  }

  /** Starts no new message. */
  close(): void {
    this.#isClosed = true;
    this.#pump();
  }

  #pump(): void {
    if (this.#isPumping) return;
    this.#isPumping = true;
    try {
      while (!this.#isAlone && this.#running < this.#concurrency && this.#startNext());
    } finally {
      this.#isPumping = false;
    }
  }

  #startNext(): boolean {
    const hasLoner = this.#loners.size > 0 && !this.#isClosed;
    const line = hasLoner ? this.#loners.at(0)?.line : this.#leastBusyLine();
    if (!line || (hasLoner && this.#running > 0) || !this.#loop.mayStart()) return false;
    const task = hasLoner ? this.#loners.shift()?.task : (line.resuming.shift() ?? line.waiting.shift());
    this.#isAlone = hasLoner;
    line.running++;
    this.#running++;
    inCleanContext(() => task?.start());
    return true;
  }

  /**
   * The line with the fewest running; ties take turns. One slot stays free for each line that has none, up to
   * a quarter of all, so that a queue of slow messages cannot shut out another that is idle just now.
   */
  #leastBusyLine(): Line | undefined {
    const lines = this.#lines;
    let best: Line | undefined;
    let reserved = 0;
    for (let step = 1; step <= lines.length; step++) {
      const line = lines[(this.#turn + step) % lines.length];
      if (!line) continue;
      if (line.running === 0) reserved++;
      const hasWork = line.resuming.size > 0 || (line.waiting.size > 0 && !this.#isClosed);
      if (hasWork && line.running < (best?.running ?? Infinity)) best = line;
    }
    reserved = Math.min(reserved, Math.ceil(this.#concurrency / 4));
    if (!best || (best.running > 0 && this.#running + reserved >= this.#concurrency)) return undefined;
    this.#turn = lines.indexOf(best);
    return best;
  }
}
