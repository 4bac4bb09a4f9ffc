import { randomUUID } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { HTTPException } from "hono/http-exception";
import { search } from "../dead-letters/search.js";
import type { Selection } from "../dead-letters/selection.js";
import type { Room } from "../room/room.js";
import type { Found } from "./protocol.js";

export interface Snapshot {
  readonly queue: string;
  readonly selection: Selection;
  /** Oldest first. */
  readonly ids: readonly string[];
  readonly found: Found;
}

const MAX_SNAPSHOTS = 200;
const MAX_IDS = 2_000_000;
const CAUSES_SENT = 200;
const CAUSES_CHARTED = 6;

/**
 * Caches recent searches as lists of ids, so that paging needs no second scan and an action never includes
 * newer dead letters.
 */
export class Searches {
  readonly #room: Room;
  readonly #reveal: boolean;
  /** The least recently used comes first. */
  readonly #snapshots = new Map<string, Snapshot>();
  #changedAt = 0;

  constructor(room: Room, reveal: boolean) {
    this.#room = room;
    this.#reveal = reveal;
  }

  async run(queue: string, selection: Selection, signal: AbortSignal): Promise<Found> {
    const at = Date.now();
    const { dead } = await this.#room.status({ queue });
    const recent = this.#recent(queue, selection);
    if (recent?.dead === dead) return this.get(recent.id).found;

    const options = { blind: !this.#reveal, signal, buckets: 72 };
    const { ids, causes, histogram } = await search(this.#room.deadLetters({ queue }), selection, options);
    const charted = causes
      .slice(0, CAUSES_CHARTED)
      .map(({ cause }) => [cause, histogram.byCause[cause] ?? []] as const);
    const found: Found = {
      id: randomUUID(),
      at,
      tookMs: Date.now() - at,
      total: ids.length,
      dead,
      oldestId: ids[0] ?? null,
      causes: causes.slice(0, CAUSES_SENT),
      causeCount: causes.length,
      histogram: { ...histogram, byCause: Object.fromEntries(charted) },
    };
    this.#keep({ queue, selection, ids, found });
    return found;
  }

  get(id: string): Snapshot {
    const snapshot = this.#snapshots.get(id);
    if (snapshot === undefined) {
      throw new HTTPException(410, { message: "This search has expired. Refresh it, and try again." });
    }
    this.#snapshots.delete(id);
    this.#snapshots.set(id, snapshot);
    return snapshot;
  }

  /** Prevents earlier searches from being reused for new requests. */
  outdate(): void {
    this.#changedAt = Date.now();
  }

  /**
   * The longer a scan took, the longer its result is reused. A small queue is therefore always scanned again.
   */
  #recent(queue: string, selection: Selection): Found | undefined {
    return [...this.#snapshots.values()].findLast(
      ({ found, ...each }) =>
        found.at > this.#changedAt &&
        Date.now() - found.at < Math.min((found.tookMs - 200) * 100, 60_000) &&
        each.queue === queue &&
        isDeepStrictEqual(each.selection, selection),
    )?.found;
  }

  #keep(snapshot: Snapshot): void {
    let held = [...this.#snapshots.values(), snapshot].reduce((sum, { ids }) => sum + ids.length, 0);
    for (const [id, { ids }] of this.#snapshots) {
      if (held <= MAX_IDS && this.#snapshots.size < MAX_SNAPSHOTS) break;
      this.#snapshots.delete(id);
      held -= ids.length;
    }
    this.#snapshots.set(snapshot.found.id, snapshot);
  }
}
