import { randomInt } from "node:crypto";
import { backOff, BROKER_BACK_OFF } from "../../base/back-off.js";
import { batches } from "../../base/batches.js";
import type { Letter } from "../../records/letter.js";
import type { Progress } from "../../records/progress.js";
import type { QueueRecord } from "../../records/record.js";
import type { Delivery, Settlement } from "../contract.js";
import { letterSize, type PostgresLetters } from "./letters.js";
import { BATCH, FOR_EVER_MS, sqlArray } from "./rows.js";
import { nativeId, type StoredMessage } from "./stored-messages.js";

/** The messages that one request claimed. They share a row of `claims`. */
interface ClaimRow {
  readonly request: number;
  readonly messages: Held[];
  unsettled: number;
}

/** A message that the lease covers. */
export interface Held {
  readonly id: number;
  readonly row: ClaimRow;
  /** Set once the worker has been given it, until it is settled. */
  delivery: Delivery | undefined;
  /** "back" returns it to the queue as it came. */
  outcome: Settlement | { readonly kind: "back" } | undefined;
  /** It was put off without a failed attempt, as a throttle does. */
  postponed: boolean;
}

interface Checkpoint {
  readonly held: Held;
  readonly progress: Progress;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

/** What one request stores. It must be resent unchanged until its result is known. */
export interface Writes {
  readonly request: number;
  readonly settled: readonly Held[];
  readonly checkpoints: readonly Checkpoint[];
  readonly letters: readonly Letter[];
}

const LOST = "This worker no longer holds the message.";
const NO_PROGRESS = Buffer.alloc(0);

/**
 * One consumer's hold on its messages, and what it has yet to store about them. The work for each request
 * depends on what that request settles, not on how much is held. A lease that is lost is never used again.
 */
export class Lease {
  readonly #holder = randomInt(2 ** 48 - 1);
  readonly #letters: PostgresLetters;
  readonly #onPendingWrite: () => void;
  readonly #rows = new Set<ClaimRow>();
  #settling: Held[] = [];
  #dead: { readonly held: Held; readonly letter: Letter }[] = [];
  #checkpoints: Checkpoint[] = [];
  #lastRequest = 0;
  #lastApplied = 0;
  #letterFailures = 0;
  #nextLetterTry = 0;
  #lost = false;
  /** How many messages it covers. */
  size = 0;
  /** How many of those the worker has been given, not counting the postponed ones. */
  delivered = 0;
  /** How many have been postponed so far. */
  postponed = 0;

  constructor(letters: PostgresLetters, onPendingWrite: () => void) {
    this.#letters = letters;
    this.#onPendingWrite = onPendingWrite;
  }

  /** Milliseconds until there is something to store: 0 for now, Infinity for never. */
  get nextWriteIn(): number {
    return this.#settling.length > 0 || this.#checkpoints.length > 0 ? 0 : this.#nextLetterIn();
  }

  deliver(held: Held, message: StoredMessage, identity: string): Delivery {
    this.delivered++;
    return (held.delivery = new PostgresDelivery(this, held, message, identity));
  }

  settle(held: Held, outcome: NonNullable<Held["outcome"]>): void {
    if (held.outcome || this.#lost) return;
    held.outcome = outcome;
    if (outcome.kind === "dead") this.#dead.push({ held, letter: outcome.letter });
    else this.#settling.push(held);
    if (outcome.kind === "retry" && outcome.delay > 0) {
      held.postponed = (outcome.progress?.attempts ?? 0) === (held.delivery?.progress?.attempts ?? 0);
      this.delivered -= Number(held.postponed);
      this.postponed += Number(held.postponed);
    }
    this.#onPendingWrite();
  }

  checkpoint(held: Held, progress: Progress): Promise<void> {
    if (held.outcome || this.#lost) return Promise.reject(new Error(LOST));
    this.#onPendingWrite();
    return new Promise((resolve, reject) => this.#checkpoints.push({ held, progress, resolve, reject }));
  }

  /** Whatever the worker has not settled goes back to the queue unchanged. */
  handBack(): void {
    for (const { messages } of this.#rows) for (const held of messages) this.settle(held, { kind: "back" });
  }

  /** Takes what the next request stores. It stays pending until `confirm`. */
  nextWrites(): Writes {
    const [dead = []] =
      this.#nextLetterIn() === 0 ? batches(this.#dead, BATCH, ({ letter }) => letterSize(letter)) : [];
    return {
      request: ++this.#lastRequest,
      settled: [...this.#settling.slice(0, BATCH.count), ...dead.map(({ held }) => held)],
      checkpoints: [...this.#checkpoints],
      letters: dead.map(({ letter }) => letter),
    };
  }

  /** The parameters of the procedure `exchange`, from `_holder` on. */
  parameters(writes: Writes, leaseMs: number, limit: number, takeOver: boolean): unknown[] {
    const finished: number[] = [];
    const saved = new Map<Held, readonly [delay: number | null, progress: Buffer | null]>();
    const leaving = new Map<ClaimRow, number>();
    for (const { held, progress } of writes.checkpoints) saved.set(held, [null, encodeProgress(progress)]);
    for (const held of writes.settled) {
      const { outcome, row } = held;
      leaving.set(row, (leaving.get(row) ?? 0) + 1);
      if (outcome?.kind === "back") saved.set(held, [0, saved.get(held)?.[1] ?? null]);
      else if (outcome?.kind !== "retry") finished.push(held.id);
      else
        saved.set(held, [
          Math.min(Math.max(outcome.delay, 0), FOR_EVER_MS),
          encodeProgress(outcome.progress),
        ]);
    }
    const closed = [...leaving].filter(([row, count]) => count === row.unsettled).map(([row]) => row.request);
    return [
      ...[this.#holder, writes.request, this.#lastApplied, leaseMs],
      ...[this.size, this.size - writes.settled.length, limit, takeOver],
      sqlArray(finished),
      sqlArray(closed),
      sqlArray([...saved.keys()].map(({ id }) => id)),
      sqlArray([...saved.keys()].map(({ row }) => row.request)),
      sqlArray([...saved.values()].map(([delay]) => delay)),
      [...saved.values()].map(([, progress]) => progress),
      ...this.#letters.values(writes.letters),
    ];
  }

  /** Notes that the server has applied `writes`, and returns what it claimed. */
  confirm(
    writes: Writes,
    claimed: readonly number[],
    onSettled: (delivery: Delivery, settlement: Settlement) => void,
  ): Held[] {
    const { request, settled, checkpoints, letters } = writes;
    this.#lastApplied = request;
    this.size += claimed.length - settled.length;
    this.#settling.splice(0, settled.length - letters.length);
    this.#dead.splice(0, letters.length);
    if (letters.length > 0) this.#letterFailures = 0;
    const row: ClaimRow = { request, messages: [], unsettled: claimed.length };
    for (const id of claimed)
      row.messages.push({ id, row, delivery: undefined, outcome: undefined, postponed: false });
    if (claimed.length > 0) this.#rows.add(row);
    for (const { resolve } of this.#checkpoints.splice(0, checkpoints.length)) resolve();
    for (const held of settled) {
      const { delivery, outcome } = held;
      if (--held.row.unsettled === 0) this.#rows.delete(held.row);
      // One parked message keeps its row, which must not keep the bodies and dead letters of all the others.
      held.delivery = undefined;
      held.outcome = STORED;
      if (delivery && !held.postponed) this.delivered--;
      if (delivery && outcome && outcome.kind !== "back") onSettled(delivery, outcome);
    }
    return row.messages;
  }

  /** Dead letters then wait for a while, so that other settlements and the lease are still stored. */
  lettersRefused(): void {
    this.#nextLetterTry = performance.now() + backOff(BROKER_BACK_OFF, ++this.#letterFailures);
  }

  /** Returns the deliveries that the worker must be told of. */
  lose(): Delivery[] {
    this.#lost = true;
    this.size = 0;
    for (const { reject } of this.#checkpoints.splice(0)) reject(new Error(LOST));
    const held = [...this.#rows].flatMap(({ messages }) => messages);
    this.#rows.clear();
    return held.flatMap(({ delivery }) => delivery ?? []);
  }

  #nextLetterIn(): number {
    return this.#dead.length > 0 ? Math.max(0, this.#nextLetterTry - performance.now()) : Infinity;
  }
}

const STORED: Settlement = { kind: "done" };

function encodeProgress(progress: Progress | undefined): Buffer {
  return progress ? Buffer.from(JSON.stringify(progress)) : NO_PROGRESS;
}

class PostgresDelivery implements Delivery {
  readonly record: QueueRecord;
  readonly progress: Progress | undefined;
  readonly interrupted: boolean;
  readonly #lease: Lease;
  readonly #held: Held;
  readonly #message: StoredMessage;
  readonly #identity: string;

  constructor(lease: Lease, held: Held, message: StoredMessage, identity: string) {
    this.record = message.record;
    this.progress = message.progress;
    this.interrupted = message.interrupted;
    this.#lease = lease;
    this.#held = held;
    this.#message = message;
    this.#identity = identity;
  }

  get source(): string {
    return `postgres:${this.nativeId}`;
  }

  get nativeId(): string {
    return nativeId(this.#identity, this.#held.id, this.#message);
  }

  checkpoint(progress: Progress): Promise<void> {
    return this.#lease.checkpoint(this.#held, progress);
  }

  settle(settlement: Settlement): void {
    this.#lease.settle(this.#held, settlement);
  }
}
