import type { Progress } from "../../records/progress.js";
import type { QueueRecord } from "../../records/record.js";
import type { Delivery, Settlement } from "../contract.js";
import type { Claim } from "./queue.js";

/** The consumer, as its deliveries see it. */
export interface Holder {
  readonly fileIdentity: string;
  settle(delivery: SqliteDelivery, settlement: Settlement): void;
  checkpoint(delivery: SqliteDelivery, progress: Progress): Promise<void>;
}

export class SqliteDelivery implements Delivery {
  readonly id: number;
  readonly record: QueueRecord;
  readonly progress: Progress | undefined;
  readonly interrupted: boolean;
  /** "over" is stored or lost. */
  stage: "running" | "settling" | "over" = "running";
  readonly #due: number;
  readonly #holder: Holder;

  constructor(claim: Claim, holder: Holder) {
    this.id = claim.id;
    this.record = claim.record;
    this.progress = claim.progress;
    this.interrupted = claim.interrupted;
    this.#due = claim.due;
    this.#holder = holder;
  }

  get source(): string {
    return `sqlite:${this.nativeId}`;
  }

  /** The time is part of it because a file restored from a backup gives out the same row ids again. */
  get nativeId(): string {
    return `${this.#holder.fileIdentity}-${this.#due}-${this.id}`;
  }

  checkpoint(progress: Progress): Promise<void> {
    return this.#holder.checkpoint(this, progress);
  }

  settle(settlement: Settlement): void {
    this.#holder.settle(this, settlement);
  }
}
