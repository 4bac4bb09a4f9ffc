import { Fifo } from "../../../base/fifo.js";
import { MAX_TIMER } from "../../../base/option-checks.js";
import type { Progress } from "../../../records/progress.js";
import { type Bytes, type QueueRecord, toBuffer } from "../../../records/record.js";
import { NO_EPOCH } from "../client/metadata.js";
import { EncodedRecord } from "../client/read-records.js";
import type { TopicPartition } from "../client/wire.js";
import { type CommitState, type Note, offsetOf } from "../group/commit-state.js";
import { gapCost } from "../group/offset-list.js";
import { fromWire } from "../wire-record.js";
import { PreviousOwner } from "./previous-owner.js";

/** About what a record takes in memory beyond its bytes. */
const OVERHEAD = 400;
const MIN_STRIDE = 8;
const CAREFUL_STRIDE = 64;
const MAX_STRIDE = 8192;
/** Keys tend to recur, and finding a lane costs less than deleting and adding it. So some idle ones are kept. */
const IDLE_LANES = { count: 512, nameLength: 128 };

interface DecodedRecord {
  readonly offset: number;
  readonly timestamp: number;
  readonly size: number;
  record: QueueRecord;
}

/** The open records of one key. */
interface Lane {
  readonly name: string;
  last: Entry | undefined;
}

/** A record from when it is taken up until it is finished. */
export interface Entry extends DecodedRecord {
  readonly lane: Lane | null;
  /** The next record with its key. */
  follower: Entry | undefined;
  progress: Progress | undefined;
  due: number;
  interrupted: boolean;
  finished: boolean;
}

export interface PartitionEvents {
  /** `next` may have something new. */
  runnable(): void;
  /** It has come near its reach, which only a commit extends. */
  needsCommit(partition: Partition): void;
}

/**
 * The records of one partition that this worker holds, and the order in which they may run. Each commit
 * stores a reach: an offset that the worker will not start records beyond until the next commit. That tells
 * the next owner what may have been running, and keeps the list of unfinished records short enough to fit in
 * a commit.
 */
export class Partition implements TopicPartition {
  readonly topic: string;
  readonly index: number;
  /** Where to fetch next. */
  position: number;
  /** The offset that the broker is known to hold for the group. */
  committed: number;
  /** The leader epoch of the batch that `readUpTo` lies in or follows, if that is known. */
  leaderEpoch: number;
  /** The end of the log when it was last fetched. */
  end = Infinity;
  /** Bytes in memory, and those among them that are not yet taken up. */
  held = 0;
  ahead = 0;
  /** While "leaving" it starts nothing new; once "closing" it has nothing running either. */
  state: "owned" | "leaving" | "closing" | "gone" = "owned";
  readonly #events: PartitionEvents;
  readonly #previous: PreviousOwner;
  readonly #fetched = new Fifo<EncodedRecord | DecodedRecord>();
  /** Taken up, in the order of their offsets. Each snapshot clears out the finished. */
  #open: Entry[] = [];
  #lanes = new Map<string, Lane>();
  #busyLanes = 0;
  readonly #ready = new Fifo<Entry>();
  readonly #timers = new Set<NodeJS.Timeout>();
  #reach = 0;
  /** How many records a commit reaches ahead. It follows how many were taken up since the last one. */
  #stride = MIN_STRIDE;
  #taken = 0;
  #asked = false;

  constructor(
    { topic, index }: TopicPartition,
    state: CommitState,
    concurrency: number,
    events: PartitionEvents,
  ) {
    this.topic = topic;
    this.index = index;
    this.position = this.committed = offsetOf(state);
    this.#previous = new PreviousOwner(state, concurrency);
    this.leaderEpoch = state.leaderEpoch ?? NO_EPOCH;
    this.#events = events;
  }

  /** How far this worker or the one before it has read. */
  get readUpTo(): number {
    return Math.max(this.position, this.#previous.seen);
  }

  /** Call this before taking the batch that ends at `end`. */
  noteEpoch(epoch: number, end: number): void {
    // An earlier batch says nothing of how far the previous owner came.
    if (end >= this.#previous.seen) this.leaderEpoch = epoch;
  }

  /** What is left of the group's progress once the log has lost everything from `end` on. */
  truncatedAt(end: number, leaderEpoch: number): CommitState {
    const { seen, unfinished, notes } = this.snapshot(0).state;
    return {
      seen: Math.min(seen, end),
      unfinished: unfinished.filter((offset) => offset < end),
      notes: notes.filter(({ offset }) => offset < end),
      leaderEpoch,
    };
  }

  endsAt(end: number): void {
    this.end = end;
    this.#previous.endsAt(end);
  }

  /**
   * Moves on to `offset`, and past what the last owner finished. That spares reading it, and if the log
   * has been cut short of it since, the next fetch fails rather than new records passing for finished.
   */
  advance(offset: number): void {
    this.position = this.#previous.firstWanted(Math.max(this.position, offset));
  }

  isFinished(offset: number): boolean {
    return this.#previous.isFinished(offset);
  }

  /** Records come in the order of their offsets. */
  add(fetched: EncodedRecord | DecodedRecord): void {
    this.#fetched.push(fetched);
    this.position = fetched.offset + 1;
    this.held += fetched.size + OVERHEAD;
    this.ahead += fetched.size + OVERHEAD;
  }

  /** A record that may run now. */
  next(): Entry | undefined {
    while (this.state === "owned") {
      const ready = this.#ready.shift();
      if (ready) return ready;
      const fetched = this.#fetched.at(0);
      if (!fetched) break;
      const blocked = fetched.offset >= this.#reach;
      if (!this.#asked && (blocked || this.#taken * 2 >= this.#stride)) {
        this.#asked = true;
        this.#events.needsCommit(this);
      }
      if (blocked) break;
      this.#takeUp(fetched);
    }
    return undefined;
  }

  /** Frees the record's key. Its bytes count as held until the caller takes them off. */
  finish(entry: Entry): void {
    entry.finished = true;
    if (entry.follower) this.schedule(entry.follower);
    else if (entry.lane) this.#leave(entry.lane);
    // Garbage in the old heap would keep every later record of its key alive until a full collection.
    entry.follower = undefined;
  }

  /** Lets a record that is first for its key run once it is due. */
  schedule(entry: Entry): void {
    const wait = entry.due && entry.due - Date.now();
    if (wait <= 0) {
      this.#ready.push(entry);
      return;
    }
    const wake = (): void => {
      this.#timers.delete(timer);
      this.schedule(entry);
      this.#events.runnable();
    };
    const timer = setTimeout(wake, Math.min(wait, MAX_TIMER));
    this.#timers.add(timer);
  }

  /** What to commit, with `room` bits for the unfinished. Call `confirm` once the broker has it. */
  snapshot(room: number): { state: CommitState; confirm: () => void } {
    const cursor = this.#fetched.at(0)?.offset ?? this.position;
    const inherited = this.#previous.from(cursor);
    const open = (this.#open = this.#open.filter(({ finished }) => !finished));
    const unfinished = [...open.map(({ offset }) => offset), ...inherited.unfinished];
    const now = Date.now();
    const notes = open
      .filter(({ progress, due }) => progress ?? due > now)
      .map(({ offset, progress, due }): Note => ({ offset, progress, due: due > now ? due : 0 }));
    const careful = this.#previous.carefulPast(unfinished[0] ?? cursor);
    const stride = Math.max(MIN_STRIDE, 3 * this.#taken, this.#stride >> 1);
    this.#stride = Math.min(stride, careful === undefined ? MAX_STRIDE : CAREFUL_STRIDE);
    this.#taken = 0;
    this.#asked = true;
    const reach = this.#reachFrom(cursor, unfinished, room);
    // The broker may hold either commit until it has answered.
    this.#reach = Math.min(this.#reach, reach);
    // Suspects that have not had their turn stay suspects for the next owner.
    const untried = open.find((entry) => entry.interrupted)?.offset ?? cursor;
    const seen = Math.max(cursor, this.#previous.seen);
    return {
      state: {
        seen,
        unfinished,
        reach: this.state === "closing" ? this.#previous.reachPast(untried) : reach,
        careful,
        leaderEpoch: this.leaderEpoch,
        notes: [...notes, ...inherited.notes],
      },
      confirm: () => {
        this.#reach = reach;
        this.committed = unfinished[0] ?? seen;
        // With no room, asking again is of no use before a record has finished, which commits anyway.
        this.#asked = reach === cursor;
      },
    };
  }

  drop(): void {
    this.state = "gone";
    for (const timer of this.#timers) clearTimeout(timer);
  }

  #takeUp(fetched: EncodedRecord | DecodedRecord): void {
    const { offset, timestamp, size } = fetched;
    const record = fetched instanceof EncodedRecord ? fromWire(fetched.decode()) : fetched.record;
    const note = this.#previous.noteOf(offset);
    const entry: Entry = {
      offset,
      timestamp,
      size: size + OVERHEAD,
      record,
      lane: record.key === null ? null : this.#laneOf(record.key),
      follower: undefined,
      progress: note?.progress,
      due: note?.due ?? 0,
      interrupted: this.#previous.wasInterrupted(offset),
      finished: false,
    };
    this.#fetched.shift();
    this.#open.push(entry);
    this.#taken++;
    this.ahead -= entry.size;
    const before = entry.lane?.last;
    if (entry.lane) entry.lane.last = entry;
    if (before) before.follower = entry;
    else this.schedule(entry);
  }

  #laneOf(key: Bytes): Lane {
    // No decoded text holds a lone surrogate, so a key that is not text cannot equal one that is.
    const name = typeof key === "string" ? key : `\uD800${toBuffer(key).toString("latin1")}`;
    let lane = this.#lanes.get(name);
    if (!lane) this.#lanes.set(name, (lane = { name, last: undefined }));
    if (!lane.last) this.#busyLanes++;
    return lane;
  }

  #leave(lane: Lane): void {
    lane.last = undefined;
    this.#busyLanes--;
    if (lane.name.length > IDLE_LANES.nameLength) this.#lanes.delete(lane.name);
    if (this.#lanes.size <= 2 * this.#busyLanes + IDLE_LANES.count) return;
    const busy = new Map<string, Lane>();
    for (const each of this.#lanes.values()) if (each.last) busy.set(each.name, each);
    this.#lanes = busy;
  }

  /** A stride past the cursor, or as far as the list would fit if none of those records finished. */
  #reachFrom(cursor: number, unfinished: readonly number[], room: number): number {
    let left = room;
    let last: number | undefined;
    const list = (offset: number): void => {
      left -= gapCost(offset - (last ?? offset - 1));
      last = offset;
    };
    unfinished.forEach(list);
    let reach = cursor;
    for (let count = 0; count < this.#stride; count++) {
      const offset = this.#fetched.at(count)?.offset ?? Math.max(reach, this.position);
      if (offset >= this.#previous.seen) list(offset);
      if (left < 0 && offset >= this.#previous.seen) break;
      reach = offset + 1;
    }
    return reach;
  }
}
