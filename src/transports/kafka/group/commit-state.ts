import { deflateRawSync, inflateRawSync } from "node:zlib";
import { checkFormat } from "../../../base/format-version.js";
import type { Progress } from "../../../records/progress.js";
import { packOffsets, unpackOffsets } from "./offset-list.js";

const FORMAT = 1;
const STORED = /^postroom:(\d+):(.*)$/s;
/** No more than these could fit, deflated and not, so no time goes in trying. */
const MAX_NOTES = 512;
const MAX_PLAIN_NOTES = 64;

/** How far a group has come in one partition: the committed offset and its metadata. */
export interface CommitState {
  /** Every record before this is finished, but for those in `unfinished`. */
  readonly seen: number;
  readonly unfinished: readonly number[];
  /** The owner may be running records before this. Absent once it has let go in good order. */
  readonly reach?: number | undefined;
  /** After a crash, the reach is kept short until everything before this is finished. */
  readonly careful?: number | undefined;
  readonly notes: readonly Note[];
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

/** At most `limit` bytes. `whole` is false if a count of attempts or a finished record was left out. */
export function writeCommitState(state: CommitState, limit: number): { metadata: string; whole: boolean } {
  const { seen, reach, careful } = state;
  const offset = offsetOf(state);
  const unfinished = packOffsets(state.unfinished, offset) || undefined;
  let metadata = "";
  const fits = (notes: CommitStateJson["notes"]): boolean => {
    const json: CommitStateJson = { offset, seen, unfinished, reach, careful, notes };
    metadata = `postroom:${FORMAT}:${JSON.stringify(json)}`;
    return Buffer.byteLength(metadata) <= limit;
  };
  for (const notes of everFewer(state.notes)) {
    const json = notes.map((note): NoteJson => [note.offset - offset, note.due, note.progress ?? null]);
    const found =
      json.length === 0
        ? fits(undefined)
        : (json.length <= MAX_PLAIN_NOTES && fits(json)) ||
          fits(deflateRawSync(JSON.stringify(json)).toString("base64url"));
    if (found) return { metadata, whole: notes.length === state.notes.length };
  }
  // Only where the broker allows less than was thought: what finished past the cut will run again.
  const kept = state.unfinished.slice(0, state.unfinished.length >> 1);
  const cut = state.unfinished[kept.length];
  if (cut === undefined) return { metadata, whole: false };
  return { ...writeCommitState({ ...state, unfinished: kept, seen: cut }, limit), whole: false };
}

/** First the errors go, then the notes of the latest records. A suspect's count of crashes goes last. */
function* everFewer(all: readonly Note[]): Generator<readonly Note[]> {
  const isAccused = ({ progress }: Note): boolean =>
    progress?.suspect === "running" || Boolean(progress?.crashes);
  const accused = all.filter(isAccused);
  let notes = [...accused, ...all.filter((note) => !isAccused(note))].slice(0, MAX_NOTES);
  yield notes;
  notes = notes.map((note) =>
    edit(note, { failures: note.progress?.failures.map((one) => ({ ...one, error: undefined })) ?? [] }),
  );
  for (; notes.length > 0; notes = notes.slice(0, Math.floor(notes.length * 0.7))) yield notes;
  yield accused.map((note) => edit(note, { completed: [], failures: [] }));
  yield [];
}

function edit(note: Note, changes: Partial<Progress>): Note {
  return { ...note, progress: note.progress && { ...note.progress, ...changes } };
}

/** Metadata of another program, or left over from before the offset was moved, says nothing. */
export function readCommitState(subject: string, offset: number, metadata: string | null): CommitState {
  const [, version, text] = STORED.exec(metadata ?? "") ?? [];
  if (text === undefined) return commitStateAt(offset);
  checkFormat(subject, Number(version), FORMAT);
  try {
    const json = JSON.parse(text) as CommitStateJson;
    if (json.offset !== offset || !(json.seen >= offset)) return commitStateAt(offset);
    const notes =
      typeof json.notes === "string"
        ? (JSON.parse(inflateRawSync(Buffer.from(json.notes, "base64url")).toString()) as NoteJson[])
        : (json.notes ?? []);
    return {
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
  } catch {
    // The offset alone can only repeat work.
    return commitStateAt(offset);
  }
}
