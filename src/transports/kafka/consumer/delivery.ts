import { createHash } from "node:crypto";
import type { Progress } from "../../../records/progress.js";
import { NO_HEADERS, type QueueRecord } from "../../../records/record.js";
import type { Delivery, Settlement } from "../../contract.js";
import { nativeIdOf } from "../wire-record.js";
import type { Waiter } from "./committer.js";
import type { Entry, Partition } from "./partition.js";

/** Applies the worker's checkpoints and settlements for a delivery. */
export interface Settler {
  checkpoint(delivery: KafkaDelivery, progress: Progress): Promise<void>;
  settle(delivery: KafkaDelivery, settlement: Settlement): void;
  committed(delivery: KafkaDelivery): void;
}

const NO_RECORD: QueueRecord = { body: null, key: null, headers: NO_HEADERS };

export class KafkaDelivery implements Delivery, Waiter {
  readonly progress: Progress | undefined;
  readonly interrupted: boolean;
  readonly partition: Partition;
  readonly entry: Entry;
  settlement: Settlement | undefined;
  /** "writing" is the wait for its dead letter, and "over" is settled or lost. */
  stage: "running" | "writing" | "committing" | "over" = "running";
  /** Set by a checkpoint: rejects it, if it is still under way. */
  failCheckpoint: ((error: Error) => void) | undefined;
  readonly #settler: Settler;

  constructor(partition: Partition, entry: Entry, settler: Settler) {
    this.progress = entry.progress;
    this.interrupted = entry.interrupted;
    this.partition = partition;
    this.entry = entry;
    this.#settler = settler;
  }

  get record(): QueueRecord {
    return this.entry.record;
  }

  get nativeId(): string {
    return nativeIdOf(this.partition, this.entry);
  }

  /** A producer may choose the time, so the bytes are part of this name too. */
  get source(): string {
    const { partition, entry, record } = this;
    const hash = createHash("sha256")
      .update(`${entry.timestamp}:`)
      .update(record.key ?? "")
      .update(":")
      .update(record.body ?? "");
    return `${partition.topic} partition ${partition.index} offset ${entry.offset} (${hash.digest("hex").slice(0, 12)})`;
  }

  checkpoint(progress: Progress): Promise<void> {
    return this.#settler.checkpoint(this, progress);
  }

  settle(settlement: Settlement): void {
    this.#settler.settle(this, settlement);
  }

  /** Thousands may await a commit, and their bodies would outlive the young heap. */
  dropRecord(): void {
    if (this.entry.finished) this.entry.record = NO_RECORD;
  }

  committed(): void {
    this.#settler.committed(this);
  }
}
