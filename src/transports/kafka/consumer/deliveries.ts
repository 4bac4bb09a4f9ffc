import { isDeepStrictEqual } from "node:util";
import type { Progress } from "../../../records/progress.js";
import { type Receiver, RecordRefusedError, type Settlement } from "../../contract.js";
import { keepTrying } from "../../keep-trying.js";
import { isFinal, MissingTopicError } from "../client/errors.js";
import type { Membership } from "../group/membership.js";
import type { Documents } from "../letters/documents.js";
import { letterDocument } from "../letters/letter-store.js";
import { UnusableTopicError } from "../topics.js";
import { COMMIT_DELAY, type Committer } from "./committer.js";
import { KafkaDelivery, type Settler } from "./delivery.js";
import type { Partition } from "./partition.js";

/**
 * Delivery yields to the event loop regularly, or handlers that never wait would block heartbeats and
 * commits.
 */
const SLICE = 10;
const LOST = "The partition of this message has gone to another worker.";

interface DeliveriesDeps {
  readonly receiver: Receiver;
  readonly membership: Membership;
  readonly committer: Committer;
  readonly dead: Documents;
  readonly closed: AbortSignal;
  readonly partitions: () => readonly Partition[];
  /** Records were taken up, so there may be room to fetch more. */
  readonly afterSlice: () => void;
  readonly fail: (error: unknown) => void;
}

/**
 * Hands records to the worker and applies its settlements. A record that is done frees its key and its
 * slot at once, and counts as settled when the next commit has it.
 */
export class Deliveries implements Settler {
  readonly #deps: DeliveriesDeps;
  /** Each commit clears out those that are over. */
  #live: KafkaDelivery[] = [];
  /** Those at the stage "writing", in order. */
  readonly #letters = new Set<KafkaDelivery>();
  #running = 0;
  #turn = 0;
  #scheduled = false;
  #sliceEnd: number | undefined;
  #writing = false;

  constructor(deps: DeliveriesDeps) {
    this.#deps = deps;
  }

  /** Delivers what it can, soon. */
  wake(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    void Promise.resolve().then(this.#deliver);
  }

  sweep(): void {
    this.#live = this.#live.filter(({ stage }) => stage !== "over");
  }

  /** True while a record of the partition runs or waits for its dead letter. */
  isBusy(partition: Partition): boolean {
    return this.#live.some(
      (one) => one.partition === partition && (one.stage === "running" || one.stage === "writing"),
    );
  }

  /** Takes the partition's deliveries from the worker. Those that only await a commit may be spared. */
  revoke(partition: Partition, spareCommitting: boolean): void {
    for (const delivery of this.#live) {
      if (delivery.partition !== partition || delivery.stage === "over") continue;
      if (spareCommitting && delivery.stage === "committing") continue;
      if (delivery.stage === "running") this.#running--;
      this.#letters.delete(delivery);
      delivery.stage = "over";
      this.#deps.receiver.lost(delivery);
      delivery.failCheckpoint?.(new Error(LOST));
    }
    this.wake();
  }

  checkpoint(delivery: KafkaDelivery, progress: Progress): Promise<void> {
    if (delivery.stage === "over") return Promise.reject(new Error(LOST));
    return new Promise((committed, reject) => {
      delivery.failCheckpoint = reject;
      delivery.entry.progress = progress;
      this.#deps.committer.changed(delivery.partition, { committed });
      this.#deps.committer.hurry();
    });
  }

  settle(delivery: KafkaDelivery, settlement: Settlement): void {
    if (delivery.stage !== "running") return;
    delivery.settlement = settlement;
    this.#running--;
    if (settlement.kind === "dead") {
      delivery.stage = "writing";
      this.#letters.add(delivery);
      if (!this.#writing) this.#writeLetters().catch(this.#deps.fail);
    } else {
      this.#apply(delivery, settlement);
    }
    this.wake();
  }

  committed(delivery: KafkaDelivery): void {
    const { partition, entry, settlement } = delivery;
    if (delivery.stage !== "committing" || !settlement) return;
    delivery.stage = "over";
    if (settlement.kind === "retry") partition.schedule(entry);
    else partition.held -= entry.size;
    this.#deps.receiver.settled(delivery, settlement);
  }

  readonly #deliver = (): void => {
    this.#scheduled = false;
    const { receiver, membership } = this.#deps;
    const partitions = this.#deps.partitions();
    for (let empty = 0, now = 0; empty < partitions.length && this.#hasRoom();) {
      if (empty === 0) now = performance.now();
      // After the process was paused, this may run before the timer that detects it.
      if (now >= membership.validUntil || now > (this.#sliceEnd ??= this.#startSlice(now))) return;
      const partition = partitions[(this.#turn = (this.#turn + 1) % partitions.length)];
      const entry = partition?.next();
      empty = entry ? 0 : empty + 1;
      if (!partition || !entry) continue;
      const delivery = new KafkaDelivery(partition, entry, this);
      this.#running++;
      this.#live.push(delivery);
      receiver.deliver(delivery);
    }
  };

  #hasRoom(): boolean {
    const { concurrency, share, parked, stopping } = this.#deps.receiver;
    return this.#running - parked < share && this.#letters.size < concurrency && !stopping.aborted;
  }

  #startSlice(now: number): number {
    setImmediate(() => {
      this.#sliceEnd = undefined;
      if (performance.now() > now + SLICE) this.wake();
      this.#deps.afterSlice();
    });
    return now + SLICE;
  }

  #apply(delivery: KafkaDelivery, settlement: Settlement): void {
    const { partition, entry } = delivery;
    const onlyWaitsLonger =
      settlement.kind === "retry" &&
      settlement.delay > 0 &&
      !entry.interrupted &&
      !delivery.failCheckpoint &&
      isDeepStrictEqual(settlement.progress, entry.progress);
    delivery.stage = "committing";
    entry.interrupted = false;
    if (settlement.kind === "retry") {
      entry.progress = settlement.progress;
      entry.due = settlement.delay > 0 ? Math.ceil(Date.now() + settlement.delay) : 0;
    } else {
      partition.finish(entry);
    }
    if (onlyWaitsLonger) {
      // A throttle hands back thousands like this. A crash could lose only the new time, so none awaits a commit.
      this.#deps.committer.changed(partition);
      void Promise.resolve().then(() => {
        this.committed(delivery);
        this.wake();
      });
      return;
    }
    this.#deps.committer.changed(partition, delivery);
    const soon = settlement.kind === "retry" && settlement.delay < COMMIT_DELAY;
    // After a checkpoint it ran alone, and the worker starts nothing else before it is settled.
    if (soon || delivery.failCheckpoint) this.#deps.committer.hurry();
  }

  async #writeLetters(): Promise<void> {
    const { receiver, closed, dead } = this.#deps;
    this.#writing = true;
    // So that the dead letters of this turn share a write.
    await Promise.resolve();
    while (this.#letters.size > 0) {
      const write = async (): Promise<KafkaDelivery[]> => {
        const batch = [...this.#letters];
        await dead.write(
          batch.flatMap(({ settlement }) =>
            settlement?.kind === "dead" ? letterDocument(settlement.letter) : [],
          ),
        );
        return batch;
      };
      const written = await keepTrying(receiver, "dead-letter write", closed, write, endsTheWorker);
      for (const delivery of written) {
        if (this.#letters.delete(delivery) && delivery.settlement) this.#apply(delivery, delivery.settlement);
      }
      this.wake();
    }
    this.#writing = false;
  }
}

/**
 * A topic's settings can be fixed while the worker waits. A missing ACL or a refused login stops the worker.
 */
function endsTheWorker(error: unknown): boolean {
  const isAboutTopic = [UnusableTopicError, MissingTopicError, RecordRefusedError].some(
    (kind) => error instanceof kind,
  );
  return !isAboutTopic && isFinal(error);
}
