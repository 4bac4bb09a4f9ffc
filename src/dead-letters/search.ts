import { type DeadLetters, sourceOf } from "./dead-letters.js";
import { select } from "./select.js";
import { type Selection, selectorOf } from "./selection.js";
import { type CauseSummary, CauseCounter } from "./summary.js";

/** Counts over time. Bucket `n` begins at `start + n * step`, in milliseconds since 1970. */
export interface Histogram {
  readonly start: number;
  readonly step: number;
  readonly counts: readonly number[];
  /** The same buckets for each cause. */
  readonly byCause: Readonly<Record<string, readonly number[]>>;
}

export interface Search {
  /** Every match, oldest first. A page is `list({ id: ids.slice(from, to) })`, which needs no second scan. */
  readonly ids: readonly string[];
  readonly causes: readonly CauseSummary[];
  readonly histogram: Histogram;
}

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const STEPS = [
  ...[1, 5, 15, 30].flatMap((n) => [n * SECOND, n * MINUTE]),
  ...[1, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 7, 30].map((n) => n * DAY),
].sort((a, b) => a - b);

/** A histogram for each of thousands of causes would be larger than it is useful. */
const CHARTED_CAUSES = 100;

/**
 * The ids, causes and histogram of a selection, from one scan. With `blind`, `grep` and `where` cannot be used to
 * guess a masked value. Rejects once `signal` is aborted.
 */
export async function search(
  dead: DeadLetters,
  selection: Selection,
  { buckets = 48, blind = false, signal }: { buckets?: number; blind?: boolean; signal?: AbortSignal } = {},
): Promise<Search> {
  const selector = selectorOf(selection, sourceOf(dead), blind);
  const tally = new CauseCounter();
  const ids: string[] = [];
  const times = new Map<string, number[]>();
  for await (const batch of select(await sourceOf(dead).store(), selector, signal)) {
    for (const letter of batch) {
      tally.add(letter);
      ids.push(letter.id);
      const own = times.get(letter.cause) ?? [];
      if (own.push(Date.parse(letter.failedAt)) === 1) times.set(letter.cause, own);
    }
  }
  signal?.throwIfAborted();
  const causes = tally.causes();
  return { ids, causes, histogram: histogramOf(causes, times, buckets) };
}

function histogramOf(
  causes: readonly CauseSummary[],
  times: Map<string, number[]>,
  buckets: number,
): Histogram {
  if (causes.length === 0) return { start: 0, step: SECOND, counts: [], byCause: {} };
  const first = causes.reduce((time, { firstAt }) => Math.min(time, Date.parse(firstAt)), Infinity);
  const last = causes.reduce((time, { lastAt }) => Math.max(time, Date.parse(lastAt)), -Infinity);
  const lengthAt = (size: number): number => Math.floor(last / size) - Math.floor(first / size) + 1;
  const widest = Math.ceil((last - first + 1) / Math.max(buckets - 1, 1) / DAY) * DAY;
  const step = STEPS.find((size) => lengthAt(size) <= buckets) ?? widest;
  const start = Math.floor(first / step) * step;
  const count = (all: readonly number[]): number[] => {
    const counts = new Array<number>(lengthAt(step)).fill(0);
    for (const at of all.map((time) => Math.floor((time - start) / step))) counts[at] = (counts[at] ?? 0) + 1;
    return counts;
  };
  const charted = causes
    .slice(0, CHARTED_CAUSES)
    .map(({ cause }) => [cause, count(times.get(cause) ?? [])] as const);
  return { start, step, counts: count([...times.values()].flat()), byCause: Object.fromEntries(charted) };
}
