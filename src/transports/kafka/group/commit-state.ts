import { deflateRawSync, inflateRawSync } from "node:zlib";
import { checkFormat } from "../../../base/format-version.js";
import type { Progress } from "../../../records/progress.js";
import { packOffsets, unpackOffsets } from "./offset-list.js";

const FORMAT = 1;
const STORED = /^postroom:(\d+):(.*)$/s;
/** No more than these could fit, deflated and not, so no time goes in trying. */
const MAX_NOTES = 512;
const MAX_PLAIN_NOTES = 64;
/** More than the notes in 4,096 characters can inflate to. */
const MAX_INFLATED = 4 * 2 ** 20;

/** How far a group has come in one partition: the committed offset and its metadata. */
export interface CommitState {
  /** Every record before this is finished, but for those in `unfinished`. */
  readonly seen: number;
  readonly unfinished: readonly number[];
  /**
   * The owner may be running records before this offset. Absent once it has released the partition cleanly.
   */
  readonly reach?: number | undefined;
  /** After a crash, `reach` is kept short until everything before this is finished. */
  readonly careful?: number | undefined;
  readonly notes: readonly Note[];
  /** The leader epoch of the last batch that was read, which may lie past `seen`. It is not in the metadata. */
  readonly leaderEpoch?: number | undefined;
}

/** What is known of an unfinished record. `due` is the time of its retry in epoch milliseconds, or 0. */
export interface Note {
  readonly offset: number;
  readonly due: number;
  readonly progress: Progress | undefined;
}

type NoteJson = [fromOffset: number, due: number, progress: Progress | null];

interface CommitStateJson extends Pick<CommitState, "seen" | "reach" | "careful"> {
  readonly offset: number;
  readonly unfinished?: string | undefined;
  /** As text, they are deflated. */
  readonly notes?: NoteJson[] | string | undefined;
}

export function commitStateAt(offset: number): CommitState {
  return { seen: offset, unfinished: [], notes: [] };
}

/** The offset to commit, which never passes an unfinished record. */
export function offsetOf(state: CommitState): number {
  return state.unfinished[0] ?? state.seen;
}

/** The bits that the list of unfinished records may take in metadata of `limit` bytes. */
export function roomForOffsets(limit: number): number {
  return Math.max(64, Math.floor((limit - 256) * 0.75) * 6);
}

/** At most `limit` bytes. `whole` is false if a finished record, a count of attempts or a completed step was left out. */
export function writeCommitState(state: CommitState, limit: number): { metadata: string; whole: boolean } {
  const { seen, reach, careful } = state;
  const offset = offsetOf(state);
  const unfinished = packOffsets(state.unfinished, offset) || undefined;
  const write = (notes: CommitStateJson["notes"]): string => {
    const json: CommitStateJson = { offset, seen, unfinished, reach, careful, notes };
    return `postroom:${FORMAT}:${JSON.stringify(json)}`;
  };
  const withNotes = (notes: readonly Note[]): string => {
    const json = notes.map((note): NoteJson => [note.offset - offset, note.due, note.progress ?? null]);
    const plain = json.length <= MAX_PLAIN_NOTES ? write(json) : undefined;
    if (plain !== undefined && Buffer.byteLength(plain) <= limit) return plain;
    return write(deflateRawSync(JSON.stringify(json)).toString("base64url"));
  };
  const bare = write(undefined);
  if (bare.length > limit) {
    // Only where the broker allows less than was thought: what finished past the cut will run again.
    const kept = state.unfinished.slice(0, state.unfinished.length >> 1);
    const cut = state.unfinished[kept.length];
    if (cut === undefined) return { metadata: bare, whole: false };
    return { ...writeCommitState({ ...state, unfinished: kept, seen: cut }, limit), whole: false };
  }

  // First the error texts go, then the notes of the latest records. A suspect's count of crashes goes last.
  const suspects = state.notes.filter(isSuspect);
  const important = [...suspects, ...state.notes.filter((note) => !isSuspect(note) && savesWork(note))];
  const others =
    important.length < MAX_NOTES ? state.notes.filter((note) => !isSuspect(note) && !savesWork(note)) : [];
  let notes = [...important, ...others].slice(0, MAX_NOTES);
  while (notes.length > 0) {
    const metadata = withNotes(notes);
    const size = Buffer.byteLength(metadata);
    if (size <= limit) return { metadata, whole: notes.length >= important.length };
    // Each try deflates, and a throttled partition does this at every commit, so aim for the count that fits.
    const fitting = Math.floor((0.9 * notes.length * (limit - bare.length)) / (size - bare.length));
    notes = notes.some(hasErrorText)
      ? notes.map(withoutErrorText)
      : notes.slice(0, Math.max(fitting, notes.length >> 2));
    if (notes.length < suspects.length) break;
  }
  for (let kept = suspects.slice(0, MAX_NOTES); kept.length > 0; kept = kept.slice(0, kept.length >> 1)) {
    const metadata = withNotes(kept.map((note) => edit(note, { completed: [], failures: [] })));
    if (Buffer.byteLength(metadata) <= limit) return { metadata, whole: false };
  }
  return { metadata: bare, whole: important.length === 0 };
}

function isSuspect({ progress }: Note): boolean {
  return progress?.suspect === "running" || Boolean(progress?.crashes);
}

/** False for a message that only waits, as for a throttle. Without its note it merely asks again sooner. */
function savesWork({ progress }: Note): boolean {
  return progress !== undefined && (progress.attempts > 0 || progress.completed.length > 0);
}

function hasErrorText({ progress }: Note): boolean {
  return progress?.failures.some(({ error }) => error) ?? false;
}

function withoutErrorText(note: Note): Note {
  return edit(note, { failures: note.progress?.failures.map((one) => ({ ...one, error: undefined })) ?? [] });
}

function edit(note: Note, changes: Partial<Progress>): Note {
  return { ...note, progress: note.progress && { ...note.progress, ...changes } };
}

/**
 * Metadata is ignored if it is another program's, damaged, or left from before the offset was moved. The
 * offset alone can only repeat work.
 */
export function readCommitState(subject: string, offset: number, metadata: string | null): CommitState {
  const [, version, text] = STORED.exec(metadata ?? "") ?? [];
  if (text === undefined) return commitStateAt(offset);
  checkFormat(subject, Number(version), FORMAT);
  try {
    const json = JSON.parse(text) as CommitStateJson;
    const notes = typeof json.notes === "string" ? inflateNotes(json.notes) : (json.notes ?? []);
    const state = {
      seen: json.seen,
      unfinished: unpackOffsets(json.unfinished ?? "", offset),
      reach: json.reach,
      careful: json.careful,
      notes: notes.map(([at, due, progress]) => ({
        offset: offset + at,
        due,
        progress: progress ?? undefined,
      })),
    };
    return json.offset === offset && offsetOf(state) === offset && isSound(state)
      ? state
      : commitStateAt(offset);
  } catch {
    return commitStateAt(offset);
  }
}

function inflateNotes(text: string): NoteJson[] {
  const json = inflateRawSync(Buffer.from(text, "base64url"), { maxOutputLength: MAX_INFLATED });
  return JSON.parse(json.toString()) as NoteJson[];
}

/** Validates parsed metadata, which may not match its declared type. A throw counts as false. */
function isSound({ seen, unfinished, reach = 0, careful = 0, notes }: CommitState): boolean {
  const isSoundNote = ({ offset, due, progress }: Note): boolean =>
    Number.isSafeInteger(offset) &&
    Number.isFinite(due) &&
    (progress === undefined ||
      (Number.isInteger(progress.attempts) &&
        progress.completed.every((step) => typeof step === "string") &&
        progress.failures.every((failure) => Number.isInteger(failure.attempts))));
  return (
    [seen, reach, careful].every(Number.isSafeInteger) &&
    (unfinished.at(-1) ?? -1) < seen &&
    notes.every(isSoundNote)
  );
}
