import { backOff, BROKER_BACK_OFF } from "../../base/back-off.js";
import type { Letter } from "../../records/letter.js";
import type { Progress } from "../../records/progress.js";
import type { QueueRecord } from "../../records/record.js";
import type { Delivery, Receiver, Settlement } from "../contract.js";
import { nativeId } from "./columns.js";
import type { Database } from "./database.js";
import type { Lease, Leased } from "./lease.js";
import { SqliteLetters } from "./letters.js";
import type { Claim, Queue } from "./queue.js";
import { explained } from "./result-codes.js";

export class SqliteDelivery implements Delivery, Leased {
  readonly id: number;
  readonly record: QueueRecord;
  readonly progress: Progress | undefined;
  readonly interrupted: boolean;
  /** "over" means that its settlement is stored, or that it was lost. */
  stage: "running" | "settling" | "over" = "running";
  /** Stays undefined for a delivery that is returned to the queue without having been settled. */
  settlement: Settlement | undefined;
  delivered = false;
  leaseRow = 0;
  readonly #due: number;
  readonly #inFlight: InFlight;

  constructor(claim: Claim, inFlight: InFlight) {
    this.id = claim.id;
    this.record = claim.record;
    this.progress = claim.progress;
    this.interrupted = claim.interrupted;
    this.#due = claim.due;
    this.#inFlight = inFlight;
  }

  get source(): string {
    return `sqlite:${this.nativeId}`;
  }

  get nativeId(): string {
    return nativeId(this.#inFlight.fileIdentity, this.#due, this.id);
  }

  checkpoint(progress: Progress): Promise<void> {
    return this.#inFlight.checkpoint(this, progress);
  }

  settle(settlement: Settlement): void {
    this.#inFlight.settle(this, settlement);
  }
}

interface Checkpoint {
  readonly id: number;
  readonly progress: Progress;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

/** What a transaction wrote. It is valid only once that transaction has committed. */
export interface Stored {
  readonly settled: readonly SqliteDelivery[];
  /** Undefined if no dead letter was tried. */
  readonly letters: { readonly error: unknown } | undefined;
}

const LOST = "This worker no longer holds the message.";

/** The settlements and checkpoints that the worker has asked for, until a transaction has stored them. */
export class InFlight {
  readonly #db: Database;
  readonly #queue: Queue;
  readonly #lease: Lease<SqliteDelivery>;
  readonly #letters: SqliteLetters;
  readonly #receiver: Receiver;
  readonly #onPendingWrite: () => void;
  #settling: SqliteDelivery[] = [];
  #dead: { readonly delivery: SqliteDelivery; readonly letter: Letter }[] = [];
  #checkpoints: Checkpoint[] = [];
  #postponed = 0;
  #letterFailures = 0;
  #nextLetterTry = 0;

  constructor(
    { db, queue, lease }: { db: Database; queue: Queue; lease: Lease<SqliteDelivery> },
    receiver: Receiver,
    onPendingWrite: () => void,
  ) {
    this.#db = db;
    this.#queue = queue;
    this.#lease = lease;
    this.#letters = new SqliteLetters(db, queue);
    this.#receiver = receiver;
    this.#onPendingWrite = onPendingWrite;
  }

  get fileIdentity(): string {
    return this.#db.identity;
  }

  /** Milliseconds until there is something to write: 0 for now, Infinity for never. */
  get nextWriteIn(): number {
    if (this.#settling.length > 0 || this.#checkpoints.length > 0) return 0;
    return this.#nextLetterIn();
  }

  /** How many of the pending settlements postpone a message without a failed attempt, as a throttle does. */
  get postponed(): number {
    return this.#postponed;
  }

  settle(delivery: SqliteDelivery, settlement: Settlement): void {
    if (delivery.stage !== "running") return;
    delivery.stage = "settling";
    delivery.settlement = settlement;
    if (settlement.kind === "dead") this.#dead.push({ delivery, letter: settlement.letter });
    else this.#settling.push(delivery);
    if (settlement.kind === "retry" && settlement.delay > 0) {
      if ((settlement.progress?.attempts ?? 0) === (delivery.progress?.attempts ?? 0)) this.#postponed++;
    }
    this.#onPendingWrite();
  }

  checkpoint(delivery: SqliteDelivery, progress: Progress): Promise<void> {
    if (delivery.stage === "over") return Promise.reject(new Error(LOST));
    this.#onPendingWrite();
    return new Promise((resolve, reject) => {
      this.#checkpoints.push({ id: delivery.id, progress, resolve, reject });
    });
  }

  /** Those of `deliveries` that the worker has not settled go back to the queue unchanged. */
  handBack(deliveries: readonly SqliteDelivery[]): void {
    for (const delivery of deliveries) {
      if (delivery.stage !== "running") continue;
      delivery.stage = "settling";
      this.#settling.push(delivery);
    }
  }

  /** Writes inside the caller's transaction. It changes nothing in memory, since that may still roll back. */
  store(now: number): Stored {
    for (const { id, progress } of this.#checkpoints) this.#queue.saveProgress(id, progress);
    const letters = this.#nextLetterIn() === 0 ? { error: this.#storeLetters() } : undefined;
    const settled =
      letters && letters.error === undefined
        ? [...this.#settling, ...this.#dead.map(({ delivery }) => delivery)]
        : this.#settling;
    const finished: number[] = [];
    const handedBack: number[] = [];
    for (const { id, settlement } of settled) {
      if (!settlement) {
        handedBack.push(id);
      } else if (settlement.kind === "retry") {
        this.#queue.saveProgress(id, settlement.progress);
        this.#queue.retry(id, now, settlement.delay);
      } else {
        finished.push(id);
      }
    }
    this.#queue.makeReady(handedBack);
    this.#queue.remove(finished);
    return { settled, letters };
  }

  /** Call this straight after the commit, before anything else can settle. */
  confirm({ settled, letters }: Stored): void {
    this.#settling = [];
    this.#postponed = 0;
    for (const { resolve } of this.#checkpoints.splice(0)) resolve();
    for (const delivery of settled) delivery.stage = "over";
    if (letters) this.#noteLetterWrite(letters.error);
    for (const delivery of settled) {
      if (delivery.settlement) this.#receiver.settled(delivery, delivery.settlement);
    }
  }

  /** Gives up the lease, and tells the worker of each message that it had been given. */
  loseAll(): void {
    const lost = this.#lease.abandon();
    for (const delivery of lost) delivery.stage = "over";
    this.#settling = [];
    this.#postponed = 0;
    this.#noteLetterWrite(undefined);
    for (const { reject } of this.#checkpoints.splice(0)) reject(new Error(LOST));
    for (const delivery of lost) if (delivery.delivered) this.#receiver.lost(delivery);
  }

  #nextLetterIn(): number {
    return this.#dead.length > 0 ? Math.max(0, this.#nextLetterTry - performance.now()) : Infinity;
  }

  /** If dead letters are refused, the other settlements and the lease are still stored. */
  #storeLetters(): unknown {
    return this.#db.attempt(() => {
      for (const { letter } of this.#dead) this.#letters.insert(letter);
    });
  }

  #noteLetterWrite(error: unknown): void {
    if (error !== undefined) {
      this.#nextLetterTry = performance.now() + backOff(BROKER_BACK_OFF, ++this.#letterFailures);
      this.#receiver.trouble("dead-letter write", explained(this.#db.path, error));
      return;
    }
    this.#dead = [];
    if (this.#letterFailures > 0) this.#receiver.trouble("dead-letter write");
    this.#letterFailures = this.#nextLetterTry = 0;
  }
}
