import { ignore } from "../../../base/maybe-async.js";
import { toText } from "../../../records/record.js";
import type { Cluster } from "../client/cluster.js";
import { fetchOnce } from "../client/fetch.js";
import { logOffset } from "../client/log-offsets.js";
import { readWholeBatches } from "../client/read-batches.js";
import type { StoredRecord } from "../client/read-records.js";
import { type Documents, ownerOfPart } from "./documents.js";

export const LETTER_KEY = "letter:";
export const TICKET_KEY = "ticket:";
export const MARK_KEY = "replayed";

/** Compaction drops tombstones in time, so an index that was not kept up may have missed some. */
const MAX_IDLE = 10 * 60_000;

/** What the dead-letter topic holds, without the bodies. Each `catchUp` reads only what is new. */
export class LetterIndex {
  /** The offset of each dead letter by its key, in the order stored. */
  readonly letters = new Map<string, number>();
  /** The keys of the parts of each dead letter that has any. */
  readonly parts = new Map<string, Set<string>>();
  /** The lock tickets of the processes that are waiting to change dead letters, in order. */
  readonly tickets = new Set<string>();
  /** The offset of the latest `ReplayMark`. */
  mark: number | undefined;
  readonly #cluster: Cluster;
  readonly #documents: Documents;
  #position: number | undefined;
  #readAt = 0;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(cluster: Cluster, documents: Documents) {
    this.#cluster = cluster;
    this.#documents = documents;
  }

  /** True if the topic was there a moment ago, and has been read. */
  get isRecent(): boolean {
    return this.#position !== undefined && Date.now() - this.#readAt < 1000;
  }

  /**
   * Takes in all that was stored before the call. A topic that does not exist is empty.
   * A caller that has just written to the topic passes `isThere`, which spares asking the cluster.
   */
  catchUp(isThere = false): Promise<void> {
    const caughtUp = this.#turn.then(() => this.#readToEnd(isThere));
    this.#turn = caughtUp.catch(ignore);
    return caughtUp;
  }

  async #readToEnd(isThere: boolean): Promise<void> {
    const [cluster, { partition }] = [this.#cluster, this.#documents];
    const exists = isThere || (await cluster.persist(() => cluster.metadata(partition.topic, 0)));
    if (!exists || Date.now() - this.#readAt > MAX_IDLE) this.#clear();
    if (!exists) return;
    for (let end: number | undefined; ;) {
      const offset = (this.#position ??= await cluster.persist(() => logOffset(cluster, partition, "start")));
      this.#readAt = Date.now();
      if (end !== undefined && offset >= end) return;
      const fetched = await fetchOnce(cluster, { ...partition, offset }, 4 * 2 ** 20);
      end = fetched && (end ?? fetched.end);
      // The topic was cut, or deleted and made again.
      if (!fetched) this.#clear();
      else if (fetched.bytes.length === 0) return;
      for await (const batch of fetched ? readWholeBatches(fetched, () => false) : []) {
        for (const record of batch.records) this.#apply(record);
        this.#position = batch.next;
      }
    }
  }

  #apply(record: StoredRecord): void {
    const removed = record.body === null;
    const key = toText(record.key ?? "");
    // A tombstone, or a record in a dead letter's place, counts whoever wrote it: compaction will act on it.
    if (!this.#documents.isOurs(record) && !removed && !key.startsWith(LETTER_KEY)) return;
    if (key.startsWith(LETTER_KEY)) {
      const { size } = this.letters;
      if (removed) this.letters.delete(key);
      // One that is stored again moves to the end. That is rare, and a second look-up for each is slow.
      else if (this.letters.set(key, record.offset).size === size && this.letters.delete(key))
        this.letters.set(key, record.offset);
    } else if (key.startsWith(TICKET_KEY)) {
      if (removed) this.tickets.delete(key);
      else this.tickets.add(key);
    } else if (key === MARK_KEY) {
      this.mark = removed ? undefined : record.offset;
    } else {
      const owner = ownerOfPart(key);
      const parts = this.parts.get(owner) ?? new Set();
      if (removed) parts.delete(key);
      else parts.add(key);
      if (parts.size > 0) this.parts.set(owner, parts);
      else this.parts.delete(owner);
    }
  }

  #clear(): void {
    this.letters.clear();
    this.parts.clear();
    this.tickets.clear();
    this.mark = this.#position = undefined;
  }
}
