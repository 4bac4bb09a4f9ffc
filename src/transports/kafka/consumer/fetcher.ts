import { setTimeout as sleep } from "node:timers/promises";
import { type BackOff, backOff } from "../../../base/back-off.js";
import type { Receiver } from "../../contract.js";
import type { Leader } from "../client/cluster.js";
import { errorType, isFinal, UnreadableBatchError } from "../client/errors.js";
import { type Fetched, fetchRequest, withheld } from "../client/fetch.js";
import { NO_EPOCH } from "../client/metadata.js";
import { readBatches, type StoredBatch } from "../client/read-batches.js";
import { BatchRecords } from "../client/read-records.js";
import type { Documents } from "../letters/documents.js";
import { readReplay, REPLAY_BATCH } from "../letters/replay-record.js";
import { type Address, nameOf } from "../url.js";
import { fromWire, mayHoldNewer, refuseNewer } from "../wire-record.js";
import { Leaders, type LeadersDeps } from "./leaders.js";
import type { Partition } from "./partition.js";

/** What the partitions of one queue may hold together. Each has an equal share. */
const MEMORY = 64 * 2 ** 20;
const LEAST_SHARE = 512 * 1024;
/** How far one batch may take a partition past its share. The rest of that batch is fetched again later. */
const OVERSHOOT = 32 * 2 ** 20;
/** Fetching further ahead only makes more records outlive the young heap. */
const FETCH = 256 * 1024;
/** The sizes of a batch whose records are decoded only as they are taken up. */
const DEFERRED = { least: 8 * 1024, most: 2 ** 20 };
/** A leader change causes a few failed fetches, which are not worth reporting. */
const QUIET_FAILURES = 3;
const RETRIES: BackOff = { delay: 25, factor: 2, maxDelay: 1000 };
/** After this long in which a broker gives nothing at an offset below its end, the log counts as corrupt. */
const MAX_STALL = { ms: 20_000, fetches: 20 };
/** How long the records before an unreadable batch get to finish before the worker ends. */
const LAST_RECORDS = 5000;

interface FetcherDeps extends LeadersDeps, Pick<Receiver, "trouble" | "fail" | "stopping"> {
  readonly replays: Documents;
  readonly partitions: () => readonly Partition[];
  /** Fetching has failed, perhaps because a topic is gone. */
  readonly checkTopics: () => void;
}

interface Source {
  readonly partition: Partition;
  readonly leader: Leader;
}

/**
 * Keeps the partitions supplied, and pauses one that holds its share of memory. Each broker has two
 * connections, so that a partition with a backlog never waits behind a poll that the broker is holding.
 */
export class Fetcher {
  readonly #deps: FetcherDeps;
  readonly #leaders: Leaders;
  readonly #occupied = new Set<Partition>();
  readonly #busyConnections = new Set<string>();
  /** How many fetches of each partition have failed in a row. */
  readonly #failures = new Map<Partition, number>();
  /** How many fetches of each partition have given nothing in a row, and since when. */
  readonly #stalls = new WeakMap<Partition, { count: number; readonly since: number }>();
  /** These are not fetched again. */
  readonly #unreadable = new WeakSet<Partition>();
  #troubled = false;
  #turn = 0;

  constructor(deps: FetcherDeps) {
    this.#deps = deps;
    this.#leaders = new Leaders(deps);
  }

  /** Starts whatever fetches are called for. */
  wake(): void {
    const { cluster, stopping, partitions } = this.#deps;
    if (cluster.closed.aborted || stopping.aborted) return;
    this.#reportRecovery();
    const fetches = new Map<string, { address: Address; behind: boolean; sources: Source[] }>();
    for (const partition of partitions()) {
      if (partition.state !== "owned" || this.#occupied.has(partition) || this.#unreadable.has(partition))
        continue;
      if (partition.ahead >= FETCH || partition.held >= this.#share()) continue;
      const leader = this.#leaders.of(partition);
      if (!leader) {
        this.#occupy([partition], () => this.#locate(partition));
        continue;
      }
      const behind = isBehind(partition);
      const connection = `${nameOf(leader.address)} ${String(behind)}`;
      const fetch = fetches.get(connection) ?? { address: leader.address, behind, sources: [] };
      fetch.sources.push({ partition, leader });
      fetches.set(connection, fetch);
    }
    for (const [connection, { address, behind, sources }] of fetches) {
      if (this.#busyConnections.has(connection)) continue;
      this.#busyConnections.add(connection);
      this.#occupy(
        sources.map(({ partition }) => partition),
        () => this.#fetch(address, behind, sources).finally(() => this.#busyConnections.delete(connection)),
      );
    }
  }

  /** Call this after the metadata was refreshed. A leader that is cut off from its cluster reports no error. */
  async followLeaders(): Promise<void> {
    await Promise.all(this.#deps.partitions().map((partition) => this.#leaders.forgetIfMoved(partition)));
    this.wake();
  }

  #occupy(partitions: readonly Partition[], work: () => Promise<void>): void {
    for (const partition of partitions) this.#occupied.add(partition);
    work()
      .catch((error: unknown) => this.#failed(partitions, error))
      .then(() => {
        for (const partition of partitions) this.#occupied.delete(partition);
        this.wake();
      })
      .catch(this.#deps.fail);
  }

  async #locate(partition: Partition): Promise<void> {
    const failures = this.#failures.get(partition);
    if (failures) await sleep(backOff(RETRIES, failures), undefined, { signal: this.#deps.cluster.closed });
    await this.#leaders.locate(partition);
  }

  async #fetch(address: Address, behind: boolean, sources: readonly Source[]): Promise<void> {
    const { cluster, partitions, replays } = this.#deps;
    // Only the first partition that has records may exceed its limit, so each gets to be first.
    const first = this.#turn++ % sources.length;
    const asked = [...sources.slice(first), ...sources.slice(0, first)];
    const positions = asked.map(({ partition: { topic, index, position }, leader }) => ({
      topic,
      index,
      offset: position,
      leaderEpoch: leader.epoch,
      bytes: topic === replays.topic.name ? REPLAY_BATCH : FETCH,
    }));
    // A partition that catches up can join the poll only when it ends. A backlog needs a wait too, or
    // this would spin while the broker has records that it cannot give yet, as from remote storage.
    const soon = behind
      ? sources.some(({ partition }) => partition.end === Infinity)
      : partitions().some(isBehind);
    const link = cluster.link(address, behind ? "fetch" : "poll");
    const answers = await link.send(fetchRequest(positions, soon ? 50 : 500));
    if (answers.length === 0 && link.throttledFor === 0)
      await sleep(100, undefined, { signal: cluster.closed });

    const sourceOf = new Map<unknown, Source | undefined>(positions.map((one, at) => [one, asked[at]]));
    const withBytes = answers.filter(({ bytes }) => bytes.length > 0);
    for (const answer of answers) {
      const source = sourceOf.get(answer.from);
      if (!source) continue;
      // Otherwise an empty answer may only mean that another partition took up the room.
      const hadItsTurn = withBytes.every((other) => other === answer) || answer.from === positions[0];
      try {
        await this.#take(source, answer, hadItsTurn);
      } catch (error) {
        if (error instanceof UnreadableBatchError) this.#endAfterEarlierRecords(source.partition, error);
        else this.#failed([source.partition], error);
      }
    }
  }

  async #take({ partition, leader }: Source, fetched: Fetched, hadItsTurn: boolean): Promise<void> {
    if (errorType(fetched.error) === "OFFSET_OUT_OF_RANGE")
      return this.#leaders.outOfRange(partition, leader);
    if (fetched.error !== undefined) throw fetched.error as Error;
    partition.endsAt(fetched.end);
    try {
      await this.#addRecords(partition, fetched, leader);
    } finally {
      if (partition.position > fetched.from.offset) this.#deps.advanced(partition);
    }
    if (partition.position > fetched.from.offset || !isBehind(partition)) {
      this.#failures.delete(partition);
      this.#stalls.delete(partition);
    } else if (hadItsTurn) {
      this.#noteStall(partition, fetched);
    }
  }

  async #addRecords(partition: Partition, fetched: Fetched, leader: Leader): Promise<void> {
    const { replays } = this.#deps;
    const isReplay = partition.topic === replays.topic.name;
    const share = this.#share();
    for await (const batch of readBatches(fetched, (offset) => !partition.isFinished(offset))) {
      partition.noteEpoch(batch.leaderEpoch <= leader.epoch ? batch.leaderEpoch : NO_EPOCH, batch.next);
      const { records } = batch;
      if (!isReplay && partition.position >= partition.readUpTo && isWorthDeferring(records)) {
        for (const encoded of records.encoded()) partition.add(encoded);
      } else {
        for (const stored of records) {
          const { offset, timestamp, size } = stored;
          if (partition.isFinished(offset)) continue;
          if (!isReplay) refuseNewer(partition, stored);
          const read = isReplay ? await readReplay(replays, stored) : { record: fromWire(stored), size };
          if (read) partition.add({ offset, timestamp, size: read.size, record: read.record });
          if (partition.held > share + OVERSHOOT) return;
        }
      }
      partition.advance(batch.next);
      // Compressed batches may be far larger than what was fetched.
      if (partition.held >= share) return;
    }
  }

  /** A batch whose length is corrupt makes the broker answer with nothing, or with part of a batch, and no error. */
  #noteStall(partition: Partition, { from, end }: Fetched): void {
    const stall = this.#stalls.get(partition) ?? { count: 0, since: performance.now() };
    this.#stalls.set(partition, stall);
    // A read from remote storage may rightly take a few fetches.
    if (++stall.count <= QUIET_FAILURES) return;
    if (stall.count < MAX_STALL.fetches || performance.now() - stall.since < MAX_STALL.ms)
      throw withheld(from, end);
    throw new UnreadableBatchError(
      from,
      `The partition ends at offset ${end}, but for ${MAX_STALL.ms / 1000} s the broker has given no whole batch ` +
        "here. Its length is corrupt, or its remote storage is out of reach.",
    );
  }

  /** Otherwise every restart would end before they have run, and moving the offset on would lose them. */
  #endAfterEarlierRecords(partition: Partition, error: Error): void {
    const wait = async (): Promise<void> => {
      const end = performance.now() + LAST_RECORDS;
      while (partition.held > 0 && partition.state === "owned" && performance.now() < end) await sleep(20);
      if (partition.state === "owned") throw error;
    };
    this.#unreadable.add(partition);
    wait().catch(this.#deps.fail);
  }

  #share(): number {
    return Math.max(LEAST_SHARE, MEMORY / this.#deps.partitions().length);
  }

  #failed(partitions: readonly Partition[], error: unknown): void {
    if (isFinal(error)) throw error;
    this.#deps.cluster.forgetLeaders();
    this.#deps.checkTopics();
    for (const partition of partitions) {
      const failures = (this.#failures.get(partition) ?? 0) + 1;
      this.#failures.set(partition, failures);
      this.#leaders.forget(partition);
      if (failures <= QUIET_FAILURES) continue;
      this.#troubled = true;
      this.#deps.trouble("fetch", error);
    }
  }

  #reportRecovery(): void {
    for (const partition of this.#failures.keys())
      if (partition.state !== "owned") this.#failures.delete(partition);
    if (!this.#troubled || this.#failures.size > 0) return;
    this.#troubled = false;
    this.#deps.trouble("fetch");
  }
}

function isBehind({ position, end }: Partition): boolean {
  return position < end;
}

/**
 * Decoded records that wait would outlive the young heap, which costs more than a second pass over their bytes.
 * A small batch is not worth its copy, and one record that waits must not pin a large one.
 */
function isWorthDeferring(records: StoredBatch["records"]): records is BatchRecords {
  if (!(records instanceof BatchRecords)) return false;
  const { content } = records;
  return content.length >= DEFERRED.least && content.length <= DEFERRED.most && !mayHoldNewer(content);
}
