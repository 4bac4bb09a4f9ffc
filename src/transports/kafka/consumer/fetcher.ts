import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import type { Receiver } from "../../contract.js";
import { type Cluster, nameOf } from "../client/cluster.js";
import { errorType, isFinal } from "../client/errors.js";
import { type Fetched, fetchFrom, logOffset } from "../client/fetch.js";
import { readBatches, type StoredRecord } from "../client/read-batches.js";
import type { Documents } from "../letters/documents.js";
import { replayFromText } from "../letters/replay-record.js";
import type { Address } from "../url.js";
import { fromWire, refuseNewer } from "../wire-record.js";
import type { Partition } from "./partition.js";

/** What the partitions of one queue may hold together. Each has an equal share. */
const MEMORY = 64 * 2 ** 20;
const LEAST_SHARE = 512 * 1024;
/** Fetching further ahead only makes more records outlive the young heap. */
const FETCH = 256 * 1024;
/** A leader that moves is no trouble worth reporting. */
const QUIET_FAILURES = 3;

interface FetcherParts extends Pick<Receiver, "trouble" | "fail" | "stopping"> {
  readonly cluster: Cluster;
  readonly replays: Documents;
  readonly log: Logger;
  readonly partitions: () => readonly Partition[];
  readonly advanced: (partition: Partition) => void;
  /** The log ends before the position: it is not the one that was being read. */
  readonly replaced: (partition: Partition) => void;
  /** Fetching has failed, perhaps because a topic is gone. */
  readonly doubt: () => void;
}

/**
 * Keeps the partitions supplied, and pauses one that holds its share of memory. Each broker has two
 * connections, so that a partition with a backlog never waits behind a poll that the broker is holding.
 */
export class Fetcher {
  readonly #parts: FetcherParts;
  /** Where each partition is fetched from. One that has failed has no leader until it is found again. */
  readonly #leaders = new WeakMap<Partition, Address>();
  readonly #occupied = new Set<Partition>();
  readonly #busyLines = new Set<string>();
  readonly #failures = new Map<Partition, number>();
  #troubled = false;
  #turn = 0;

  constructor(parts: FetcherParts) {
    this.#parts = parts;
  }

  /** Starts whatever fetches are called for. */
  wake(): void {
    const { cluster, stopping, partitions } = this.#parts;
    if (cluster.closed.aborted || stopping.aborted) return;
    this.#reportRecovery();
    const lines = new Map<string, { leader: Address; behind: boolean; members: Partition[] }>();
    for (const partition of partitions()) {
      if (partition.state !== "owned" || this.#occupied.has(partition)) continue;
      if (partition.ahead >= FETCH || this.#isFull(partition)) continue;
      const leader = this.#leaders.get(partition);
      if (!leader) {
        this.#occupy([partition], () => this.#locate(partition));
        continue;
      }
      const behind = isBehind(partition);
      const name = `${nameOf(leader)} ${String(behind)}`;
      const line = lines.get(name) ?? { leader, behind, members: [] };
      line.members.push(partition);
      lines.set(name, line);
    }
    for (const [name, { leader, behind, members }] of lines) {
      if (this.#busyLines.has(name)) continue;
      this.#busyLines.add(name);
      this.#occupy(members, () =>
        this.#fetch(leader, behind, members).finally(() => this.#busyLines.delete(name)),
      );
    }
  }

  /** A leader that is cut off from its cluster answers without error, and without news, for ever. */
  async followLeaders(): Promise<void> {
    const { cluster, partitions } = this.#parts;
    for (const partition of partitions()) {
      if (this.#leaders.has(partition)) this.#leaders.set(partition, await cluster.leader(partition));
    }
  }

  #occupy(partitions: readonly Partition[], work: () => Promise<void>): void {
    for (const partition of partitions) this.#occupied.add(partition);
    work()
      .catch((error: unknown) => this.#failed(partitions, error))
      .then(() => {
        for (const partition of partitions) this.#occupied.delete(partition);
        this.wake();
      })
      .catch(this.#parts.fail);
  }

  async #locate(partition: Partition): Promise<void> {
    const { cluster } = this.#parts;
    const failures = this.#failures.get(partition);
    if (failures) await sleep(Math.min(25 * 2 ** failures, 1000), undefined, { signal: cluster.closed });
    this.#leaders.set(partition, await cluster.leader(partition));
  }

  async #fetch(leader: Address, behind: boolean, members: readonly Partition[]): Promise<void> {
    const { cluster, partitions } = this.#parts;
    // Only the first partition that has records may exceed its limit, so each gets to be first.
    const first = this.#turn++ % members.length;
    const asked = [...members.slice(first), ...members.slice(0, first)];
    const positions = asked.map(({ topic, index, position }) => ({ topic, index, offset: position }));
    // A partition that catches up can join the poll only when it ends. A backlog needs a wait too, or
    // this would spin while the broker has records that it cannot give yet, as from remote storage.
    const soon = behind ? members.some(({ end }) => end === Infinity) : partitions().some(isBehind);
    const wait = soon ? 50 : 500;
    const link = cluster.link(leader, behind ? "fetch" : "poll");
    const answers = await link.exchange(fetchFrom(positions, { wait, bytes: FETCH }), wait);
    // A broker that throttles a client answers at once, with no partitions.
    if (answers.length === 0) await sleep(100, undefined, { signal: cluster.closed });
    for (const answer of answers) {
      const partition = asked[positions.indexOf(answer.from)];
      if (partition)
        await this.#take(partition, answer).catch((error: unknown) => this.#failed([partition], error));
    }
  }

  async #take(partition: Partition, fetched: Fetched): Promise<void> {
    if (errorType(fetched.error) === "OFFSET_OUT_OF_RANGE") return this.#findRange(partition);
    if (fetched.error !== undefined) throw fetched.error as Error;
    this.#failures.delete(partition);
    partition.endsAt(fetched.end);
    const isReplay = partition.topic === this.#parts.replays.topic.name;
    for await (const batch of readBatches(fetched, (offset) => !partition.isFinished(offset))) {
      for (const stored of batch.records) {
        if (partition.isFinished(stored.offset)) continue;
        if (isReplay) {
          await this.#takeReplay(partition, stored);
        } else {
          refuseNewer(partition, stored);
          partition.add(stored, fromWire(stored), stored.size);
        }
      }
      partition.advance(batch.next);
      // Compressed batches may be far larger than what was fetched.
      if (this.#isFull(partition)) break;
    }
    if (partition.position > fetched.from.offset) this.#parts.advanced(partition);
  }

  /** What is not a whole replay is delivered as it stands, so that at worst it becomes a letter. */
  async #takeReplay(partition: Partition, stored: StoredRecord): Promise<void> {
    const { replays } = this.#parts;
    const ours = replays.isOurs(stored);
    if (ours && replays.isPart(stored)) return;
    const text = ours ? await replays.text(stored) : undefined;
    if (text === undefined) partition.add(stored, fromWire(stored), stored.size);
    else partition.add(stored, replayFromText(text), text.length);
  }

  async #findRange(partition: Partition): Promise<void> {
    const { cluster, log } = this.#parts;
    const { topic, index, position } = partition;
    const start = await logOffset(cluster, partition, "start");
    if (position >= start) {
      this.#parts.replaced(partition);
      return;
    }
    if (position > 0) {
      const where = { topic, partition: index, from: position, to: start };
      log.warn(where, "Kafka deleted records before this group had read them. Raise the topic's retention.");
    }
    partition.advance(start);
    this.#parts.advanced(partition);
  }

  #isFull(partition: Partition): boolean {
    return partition.held >= Math.max(LEAST_SHARE, MEMORY / this.#parts.partitions().length);
  }

  #failed(partitions: readonly Partition[], error: unknown): void {
    if (isFinal(error)) throw error;
    this.#parts.cluster.forgetLeaders();
    this.#parts.doubt();
    for (const partition of partitions) {
      const failures = (this.#failures.get(partition) ?? 0) + 1;
      this.#failures.set(partition, failures);
      this.#leaders.delete(partition);
      if (failures <= QUIET_FAILURES) continue;
      this.#troubled = true;
      this.#parts.trouble("fetch", error);
    }
  }

  #reportRecovery(): void {
    for (const partition of this.#failures.keys())
      if (partition.state !== "owned") this.#failures.delete(partition);
    if (!this.#troubled || this.#failures.size > 0) return;
    this.#troubled = false;
    this.#parts.trouble("fetch");
  }
}

function isBehind({ position, end }: Partition): boolean {
  return position < end;
}
