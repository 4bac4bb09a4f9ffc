import type { Letter } from "../../records/letter.js";
import type { Progress } from "../../records/progress.js";
import type { Receiver, Settlement } from "../contract.js";
import type { Database } from "./database.js";
import type { SqliteDelivery } from "./delivery.js";
import { SqliteLetters } from "./letters.js";
import type { Queue } from "./queue.js";
import { explained } from "./result-codes.js";

interface Pending {
  readonly delivery: SqliteDelivery;
  /** Undefined for one that is handed back with no word from the worker. */
  readonly settlement: Settlement | undefined;
}

interface Checkpoint {
  readonly id: number;
  readonly progress: Progress;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

/** What a transaction wrote. It is true only once that transaction has committed. */
export interface Stored {
  readonly settled: readonly Pending[];
  /** The ids that the lease must still cover. */
  readonly kept: readonly number[];
  /** Undefined if no letter was tried. */
  readonly letters: { readonly error: unknown } | undefined;
}

const LOST = "This worker no longer holds the message.";

/** A consumer's unsettled deliveries, and what the worker has asked to have stored about them. */
export class Holdings {
  readonly #db: Database;
  readonly #queue: Queue;
  readonly #letters: SqliteLetters;
  readonly #receiver: Receiver;
  /** Not a Set: under this much turnover its discarded tables keep settled records alive. */
  #held: SqliteDelivery[] = [];
  #settling: Pending[] = [];
  #dying: (Pending & { readonly letter: Letter })[] = [];
  #checkpoints: Checkpoint[] = [];
  #letterFailures = 0;
  #nextLetterTry = 0;

  constructor(db: Database, queue: Queue, receiver: Receiver) {
    this.#db = db;
    this.#queue = queue;
    this.#letters = new SqliteLetters(db, queue);
    this.#receiver = receiver;
  }

  get size(): number {
    return this.#held.length;
  }

  get hasWrites(): boolean {
    return this.#settling.length > 0 || this.#checkpoints.length > 0 || this.#lettersAreDue();
  }

  add(delivery: SqliteDelivery): void {
    this.#held.push(delivery);
  }

  settle(delivery: SqliteDelivery, settlement: Settlement): void {
    if (delivery.stage !== "running") return;
    delivery.stage = "settling";
    if (settlement.kind === "dead") this.#dying.push({ delivery, settlement, letter: settlement.letter });
    else this.#settling.push({ delivery, settlement });
  }

  checkpoint(delivery: SqliteDelivery, progress: Progress): Promise<void> {
    if (delivery.stage === "over") return Promise.reject(new Error(LOST));
    return new Promise((resolve, reject) => {
      this.#checkpoints.push({ id: delivery.id, progress, resolve, reject });
    });
  }

  /** Writes inside the caller's transaction, and changes nothing in memory: it may yet roll back. */
  store(now: number): Stored {
    for (const { id, progress } of this.#checkpoints) this.#queue.saveProgress(id, progress);
    const letters = this.#lettersAreDue() ? { error: this.#storeLetters() } : undefined;
    const lettersStored = letters !== undefined && letters.error === undefined;
    const settled = lettersStored ? [...this.#settling, ...this.#dying] : this.#settling;
    const finished: number[] = [];
    for (const { delivery, settlement } of settled) {
      if (!settlement) {
        this.#queue.retry(delivery.id, now, 0);
      } else if (settlement.kind === "retry") {
        this.#queue.saveProgress(delivery.id, settlement.progress);
        this.#queue.retry(delivery.id, now, settlement.delay);
      } else {
        finished.push(delivery.id);
      }
    }
    this.#queue.remove(finished);
    const kept = this.#running().map(({ id }) => id);
    if (!lettersStored) for (const { delivery } of this.#dying) kept.push(delivery.id);
    return { settled, kept, letters };
  }

  /** Call this straight after the commit, before anything else can settle. */
  confirm({ settled, letters }: Stored): void {
    this.#settling = [];
    for (const { resolve } of this.#checkpoints.splice(0)) resolve();
    for (const { delivery } of settled) delivery.stage = "over";
    this.#held = this.#held.filter(({ stage }) => stage !== "over");
    if (letters) this.#noteLetterWrite(letters.error);
    for (const { delivery, settlement } of settled) {
      if (settlement) this.#receiver.settled(delivery, settlement);
    }
  }

  /** Whatever the worker has not settled goes back as it came. */
  handBack(): void {
    for (const delivery of this.#running()) {
      delivery.stage = "settling";
      this.#settling.push({ delivery, settlement: undefined });
    }
  }

  loseAll(): void {
    const lost = this.#held.splice(0);
    for (const delivery of lost) delivery.stage = "over";
    this.#settling = [];
    this.#noteLetterWrite(undefined);
    for (const { reject } of this.#checkpoints.splice(0)) reject(new Error(LOST));
    for (const delivery of lost) this.#receiver.lost(delivery);
  }

  #running(): SqliteDelivery[] {
    return this.#held.filter(({ stage }) => stage === "running");
  }

  #lettersAreDue(): boolean {
    return this.#dying.length > 0 && performance.now() >= this.#nextLetterTry;
  }

  /** A refusal holds back only the dead: other settlements and the lease go on. */
  #storeLetters(): unknown {
    return this.#db.attempt(() => {
      for (const { letter } of this.#dying) this.#letters.insert(letter);
    });
  }

  #noteLetterWrite(error: unknown): void {
    if (error !== undefined) {
      this.#nextLetterTry = performance.now() + Math.min(100 * 2 ** this.#letterFailures++, 2000);
      this.#receiver.trouble("dead-letter write", explained(this.#db.path, error));
      return;
    }
    this.#dying = [];
    if (this.#letterFailures > 0) this.#receiver.trouble("dead-letter write");
    this.#letterFailures = this.#nextLetterTry = 0;
  }
}
