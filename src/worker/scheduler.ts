import { Fifo } from "../base/fifo.js";

/** One queue's share of the scheduler. */
export interface Line<Job> {
  readonly waiting: Fifo<Job>;
  running: number;
}

/** Decides which message starts next, within one limit for all of a worker's queues. */
export class Scheduler<Job> {
  readonly #concurrency: number;
  readonly #start: (job: Job) => void;
  readonly #lines: Line<Job>[] = [];
  readonly #loners = new Fifo<{ line: Line<Job>; job: Job }>();
  #running = 0;
  #turn = 0;
  #isAlone = false;
  #isPumping = false;
  #isClosed = false;

  /** Each call of `start` must be answered by one of `release`. */
  constructor(concurrency: number, start: (job: Job) => void) {
    this.#concurrency = concurrency;
    this.#start = start;
  }

  openLine(): Line<Job> {
    const line = { waiting: new Fifo<Job>(), running: 0 };
    this.#lines.push(line);
    return line;
  }

  /** A job that must run alone goes before all others, once those that are running have ended. */
  add(line: Line<Job>, job: Job, alone: boolean): void {
    if (alone) this.#loners.push({ line, job });
    else line.waiting.push(job);
    this.#pump();
  }

  release(line: Line<Job>): void {
    line.running--;
    this.#running--;
    this.#isAlone = false;
    this.#pump();
  }

  /** Starts nothing more. */
  close(): void {
    this.#isClosed = true;
  }

  #pump(): void {
    if (this.#isPumping) return;
    this.#isPumping = true;
    try {
      while (!this.#isClosed && !this.#isAlone && this.#running < this.#concurrency && this.#startNext());
    } finally {
      this.#isPumping = false;
    }
  }

  #startNext(): boolean {
    if (this.#loners.size > 0 && this.#running > 0) return false;
    const loner = this.#loners.shift();
    const line = loner?.line ?? this.#neediest();
    const job = loner?.job ?? line?.waiting.shift();
    if (line === undefined || job === undefined) return false;
    this.#isAlone = loner !== undefined;
    line.running++;
    this.#running++;
    this.#start(job);
    return true;
  }

  /**
   * The line with the fewest running; ties take turns. One slot stays free for each line that has none, up to
   * a quarter of all, so that a queue of slow messages cannot shut out another that is idle just now.
   */
  #neediest(): Line<Job> | undefined {
    const lines = this.#lines;
    if (lines.length === 1) return lines[0];
    let best: Line<Job> | undefined;
    let reserved = 0;
    for (let step = 1; step <= lines.length; step++) {
      const line = lines[(this.#turn + step) % lines.length];
      if (line?.running === 0) reserved++;
      if (line && line.waiting.size > 0 && line.running < (best?.running ?? Infinity)) best = line;
    }
    reserved = Math.min(reserved, Math.ceil(this.#concurrency / 4));
    if (!best || (best.running > 0 && this.#running + reserved >= this.#concurrency)) return undefined;
    this.#turn = lines.indexOf(best);
    return best;
  }
}
