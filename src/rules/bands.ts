import { itemsAt, type Path } from "./path.js";
import type { Way } from "./requirements.js";
import { type Asked, lookUp, type Sieve } from "./sieves.js";
import { allSlots } from "./slots.js";
import { isNumeric } from "./values.js";

// An index for numeric ranges. Each bound alone passes about half the rules, however narrow their ranges are.
// So the number line is also cut into bands, and each range is listed under the bands that it overlaps. The
// result is approximate; the bounds still make the final decision.

/** Rounding a bigint keeps the order, so it can only widen a range. */
type Range = readonly [low: number, high: number];

/** With fewer ranges than this, a bit set is only a few words, so bands would save nothing. */
const MIN_RANGES = 256;
const USUAL_BANDS = 4;
const MOST_BANDS = 64;

/** A sieve for each path at which many slots have narrow ranges. */
export function bandSieves(ways: readonly Way[]): Sieve[] {
  const byPath = new Map<string, { path: Path; ranges: Asked<Range>[] }>();
  ways.forEach(({ needs }, slot) => {
    for (const low of needs) {
      if (low.kind !== "above") continue;
      const name = low.path.join(".");
      const high = needs.find((need) => need.kind === "below" && need.path.join(".") === name);
      if (high?.kind !== "below") continue;
      const found = byPath.get(name) ?? { path: low.path, ranges: [] };
      byPath.set(name, found);
      found.ranges.push({ slot, need: [Number(low.bound), Number(high.bound)] });
    }
  });
  return [...byPath.values()]
    .filter(({ ranges }) => ranges.length >= MIN_RANGES)
    .map(({ path, ranges }) => bandSieve(path, ranges, ways.length))
    .filter(({ passes }) => passes < ways.length / 16);
}

function bandSieve(path: Path, ranges: readonly Asked<Range>[], size: number): Sieve {
  const lows = Float64Array.from(ranges, ({ need: [low] }) => low).sort();
  const widths = Int32Array.from(
    ranges,
    ({ need: [low, high] }) => bandOf(lows, high) - bandOf(lows, low),
  ).sort();
  const stride = Math.max(Math.ceil((widths[widths.length >> 1] ?? 0) / USUAL_BANDS), 1);
  const cuts = lows.filter((_, at) => at % stride === 0);

  const asked = ranges.flatMap(({ slot, need: [low, high] }) => {
    const first = bandOf(cuts, low);
    const length = Math.max(bandOf(cuts, high) - first + 1, 0);
    return length > MOST_BANDS ? [] : { slot, need: { keys: Array.from({ length }, (_, at) => first + at) } };
  });
  const byBand = lookUp(asked, size, (numbers) => (numbers as number[]).map((each) => bandOf(cuts, each)));
  const everything = allSlots(size);
  return {
    passes: byBand.passes,
    sift(payload, scratch) {
      const numbers = itemsAt(payload, path).filter(isNumeric).map(Number);
      // In an array, one item may meet the lower bound and another the upper, with neither in the range.
      return numbers.length > 1 ? everything : byBand.sift(numbers, scratch);
    },
  };
}

/** How many of the ascending `cuts` are at or below `value`. */
function bandOf(cuts: Float64Array, value: number): number {
  let count = 0;
  for (let end = cuts.length; count < end;) {
    const middle = (count + end) >> 1;
    if (value >= (cuts[middle] ?? NaN)) count = middle + 1;
    else end = middle;
  }
  return count;
}
