import { clip } from "../../base/describe-error.js";
import type { Letter } from "../../records/letter.js";
import type { Progress } from "../../records/progress.js";
import { type QueueRecord, toText } from "../../records/record.js";
import type { Delivery, Settlement } from "../contract.js";
import {
  decodeRecord,
  decodeState,
  encodeState,
  MAX_DELAY_MS,
  parseObject,
  sourceOf,
  type StoredJob,
} from "./job-format.js";

/** What proves to Redis that a job is still this worker's. */
export interface Lock {
  readonly id: string;
  readonly token: string;
  readonly starts: string;
  readonly timestamp: string | undefined;
}

/** BullMQ's rule for which finished jobs stay. A count of 0 removes this one, and -1 keeps all. */
type Keep = Readonly<Partial<Record<"count" | "age" | "limit", number>>>;

/** What is to become of a job. lua/exchange.ts applies it. */
export type Change = { readonly state?: string | undefined } & (
  | { readonly kind: "checkpoint" }
  | { readonly kind: "done"; readonly keep: Keep }
  | { readonly kind: "retry"; readonly delay: number }
  | { readonly kind: "fail"; readonly reason: string; readonly keep: Keep | undefined }
  | {
      readonly kind: "dead";
      readonly reason: string;
      readonly keep: Keep | undefined;
      readonly letter: Letter;
    }
);

export const REMOVE: Change = { kind: "done", keep: { count: 0 } };
export const HAND_BACK: Change = { kind: "retry", delay: 0 };

/** A job that this worker has locked. */
export class Claim {
  readonly job: StoredJob;
  readonly lock: Lock;
  readonly options: Record<string, unknown>;
  /** How many jobs this worker had claimed from the queue before it. */
  readonly number: number;
  /** When the request that last set the lock's expiry was made, on the monotonic clock. */
  renewedAt: number;
  /** Bytes that steps may send while Redis is full, because this job will free as many. */
  sendAllowance = 0;
  /** Its final change is in flight, and the result of that will show whether the lock was still held. */
  ending = false;
  delivered: { readonly delivery: Delivery; settlement?: Settlement } | undefined;

  constructor(job: StoredJob, token: string, claimedAt: number, number: number) {
    this.number = number;
    this.job = job;
    this.lock = { id: job.id, token, starts: job.starts, timestamp: job.timestamp };
    this.options = parseObject(job.options) ?? {};
    this.renewedAt = claimedAt;
  }

  get stalls(): number {
    return Number(this.job.stalls ?? 0);
  }

  /**
   * Applications add `repeat: { every, immediately }` at each start, and only the completed job keeps that from
   * running the current interval again. So such a job is kept until the next one runs.
   */
  get guardsItsInterval(): boolean {
    const { repeat, prevMillis, removeOnComplete } = this.options;
    if (prevMillis === undefined || removeOnComplete !== undefined) return false;
    const { every, offset } = { ...(repeat as { every?: unknown; offset?: unknown } | undefined) };
    return every !== undefined && typeof offset === "number";
  }

  checkpoint(progress: Progress): Change {
    return { kind: "checkpoint", state: this.#state(progress) };
  }

  fail(reason: string): Change {
    return { kind: "fail", reason, keep: keepRule(this.options.removeOnFail) };
  }

  settle(settlement: Settlement): Change {
    if (settlement.kind === "retry") {
      const delay = Math.min(Math.max(Math.ceil(settlement.delay), 0), MAX_DELAY_MS);
      return { kind: "retry", delay, state: this.#state(settlement.progress) };
    }
    // A finished job that is kept can be retried from a dashboard, and then has its attempts again.
    if (settlement.kind === "done") {
      const keep = keepRule(this.guardsItsInterval ? false : this.options.removeOnComplete);
      return keep ? { kind: "done", keep, state: this.#state(undefined) } : REMOVE;
    }
    const { letter } = settlement;
    const { completed } = letter;
    return {
      kind: "dead",
      letter,
      reason: wellFormed(`Dead letter ${letter.id} (${letter.reason}): ${clip(letter.error.message, 500)}`),
      keep: keepRule(this.options.removeOnFail),
      state: this.#state(completed.length > 0 ? { attempts: 0, completed, failures: [] } : undefined),
    };
  }

  #state(progress: Progress | undefined): string {
    return encodeState({ progress, stalls: this.stalls });
  }
}

/** The consumer, as a delivery sees it. */
export interface ClaimOwner {
  readonly queue: string;
  checkpoint(claim: Claim, progress: Progress): Promise<void>;
  settle(claim: Claim, settlement: Settlement): void;
}

export class JobDelivery implements Delivery {
  readonly record: QueueRecord;
  readonly nativeId: string;
  readonly progress: Progress | undefined;
  readonly interrupted: boolean;
  readonly #owner: ClaimOwner;
  readonly #claim: Claim;
  readonly #data: Buffer;

  /** Throws if the job has a newer format. */
  constructor(owner: ClaimOwner, claim: Claim, data: Buffer) {
    const { job } = claim;
    const state = decodeState(job);
    this.record = decodeRecord(job, data, claim.options.postroom);
    this.nativeId = job.id;
    this.progress = state.progress;
    this.interrupted = claim.stalls > state.stalls;
    this.#owner = owner;
    this.#claim = claim;
    this.#data = data;
  }

  get source(): string {
    return sourceOf(this.#owner.queue, this.#claim.job, this.#data);
  }

  checkpoint(progress: Progress): Promise<void> {
    return this.#owner.checkpoint(this.#claim, progress);
  }

  settle(settlement: Settlement): void {
    this.#owner.settle(this.#claim, settlement);
  }
}

/** Lua's JSON reader refuses half a surrogate pair. */
export function wellFormed(text: string): string {
  return toText(Buffer.from(text));
}

/** Reads a job's `removeOnComplete` or `removeOnFail`. Undefined if its producer did not say. */
function keepRule(option: unknown): Keep | undefined {
  if (typeof option === "boolean") return { count: option ? 0 : -1 };
  const rule = typeof option === "number" ? { count: option } : option;
  if (typeof rule !== "object" || rule === null) return undefined;
  const numbers = Object.entries(rule).filter(([, value]) => typeof value === "number");
  return Object.fromEntries(numbers.map(([name, value]) => [name, Math.ceil(value as number)]));
}
