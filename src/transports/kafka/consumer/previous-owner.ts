import { type CommitState, type Note, offsetOf } from "../group/commit-state.js";

/** At least this many records of a partition are taken for interrupted after a first crash. */
const MIN_SUSPECTS = 100;

/**
 * The state that the previous owner of a partition committed. If it died, any unfinished record before its
 * committed reach may have been running. A fast worker's reach covers thousands, which would take long to run
 * one at a time. So only the oldest become crash suspects, and the rest run with a short reach: if one of
 * those causes another crash, the next owner suspects everything within it.
 */
export class PreviousOwner {
  readonly seen: number;
  readonly #unfinished: ReadonlySet<number>;
  readonly #ascending: readonly number[];
  readonly #notes: ReadonlyMap<number, Note>;
  #passed = 0;
  #reach: number;
  #careful: number;
  #suspects: number;

  constructor(state: CommitState, concurrency: number) {
    this.seen = state.seen;
    this.#unfinished = new Set(state.unfinished);
    this.#ascending = state.unfinished;
    this.#notes = new Map(state.notes.map((note) => [note.offset, note]));
    this.#reach = state.reach ?? 0;
    this.#careful = Math.max(state.careful ?? 0, this.#reach);
    const wasCareful = (state.careful ?? 0) > offsetOf(state);
    this.#suspects = wasCareful ? Infinity : Math.max(MIN_SUSPECTS, concurrency);
  }

  /** The last owner cannot have run a record past the end of the log. */
  endsAt(end: number): void {
    this.#reach = Math.min(this.#reach, end);
    this.#careful = Math.min(this.#careful, end);
  }

  isFinished(offset: number): boolean {
    return offset < this.seen && !this.#unfinished.has(offset);
  }

  /** The first offset from `offset` on that is not known to be finished. Ask in ascending order. */
  firstWanted(offset: number): number {
    if (offset >= this.seen) return offset;
    while ((this.#ascending[this.#passed] ?? Infinity) < offset) this.#passed++;
    return this.#ascending[this.#passed] ?? this.seen;
  }

  noteOf(offset: number): Note | undefined {
    return this.#notes.size > 0 ? this.#notes.get(offset) : undefined;
  }

  /** Ask once for each record, in order. */
  wasInterrupted(offset: number): boolean {
    if (offset >= this.#reach) return false;
    return this.#suspects-- > 0 || this.noteOf(offset)?.progress?.suspect !== undefined;
  }

  /** The last owner's reach, if it ends past `offset`. */
  reachPast(offset: number): number | undefined {
    return this.#reach > offset ? this.#reach : undefined;
  }

  carefulPast(offset: number): number | undefined {
    return this.#careful > offset ? this.#careful : undefined;
  }

  /** What must stay in the state because it has not been taken up yet. */
  from(cursor: number): Pick<CommitState, "unfinished" | "notes"> {
    return {
      unfinished: cursor < this.seen ? [...this.#unfinished].filter((offset) => offset >= cursor) : [],
      notes: [...this.#notes.values()].filter((note) => note.offset >= cursor),
    };
  }
}
