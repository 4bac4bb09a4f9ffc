import type { Condition, FieldCondition } from "./condition.js";
import type { Path } from "./path.js";
import { isNumeric, keyOf, keysOf } from "./values.js";

/** Something that an index can look up, and that must be true of a payload for a filter to match. */
export type Requirement = KeyRequirement | RangeRequirement;

export interface KeyRequirement {
  readonly kind: "keys";
  readonly path: string;
  /** A value at the path has one of these keys. */
  readonly keys: readonly unknown[];
}

/** A number at the path is at least `low`, and one, which in an array may be another, is at most `high`. */
export interface RangeRequirement {
  readonly kind: "range";
  readonly path: string;
  readonly low: number;
  readonly high: number;
}

/** Bounds the product of several `$or`s in one filter. */
const MAX_WAYS = 16;

/**
 * The ways in which a condition can hold: a payload that matches meets every requirement of at least one.
 * The reverse is not promised, so what cannot be looked up is simply left out.
 */
export function waysToMatch(condition: Condition, within: Path = []): Requirement[][] {
  switch (condition.kind) {
    case "and":
      return condition.parts
        .map((part) => waysToMatch(part, within))
        .reduce(combine, [[]])
        .map(merge);
    case "or": {
      const ways = condition.parts.flatMap((part) => waysToMatch(part, within));
      return ways.some((way) => way.length === 0) ? [[]] : ways;
    }
    case "not":
      return [[]];
    case "item":
      // An array directly inside an array has no path of its own.
      return condition.path.length === 0 ? [[]] : waysToMatch(condition.item, [...within, ...condition.path]);
    default:
      return [requirementsOf(condition, within)];
  }
}

function requirementsOf(condition: FieldCondition, within: Path): Requirement[] {
  const path = [...within, ...condition.path].join(".");
  if (condition.kind === "in") {
    const keys = [...new Set(condition.values.flatMap(keysOf))];
    // What is missing from one item of an array is not always missing along the longer path.
    const usable = !keys.includes(undefined) && (within.length === 0 || !keys.includes(keyOf(null)));
    return usable ? [{ kind: "keys", path, keys }] : [];
  }
  if (condition.kind !== "compare" || !isNumeric(condition.bound)) return [];
  const bound = Number(condition.bound);
  return condition.operator.startsWith("$g")
    ? [{ kind: "range", path, low: bound, high: Infinity }]
    : [{ kind: "range", path, low: -Infinity, high: bound }];
}

function combine(left: Requirement[][], right: Requirement[][]): Requirement[][] {
  if (left.length * right.length > Math.max(MAX_WAYS, left.length, right.length)) return left;
  return left.flatMap((one) => right.map((other) => [...one, ...other]));
}

/** Joins the two ends of each range. */
function merge(way: readonly Requirement[]): Requirement[] {
  const ranges = new Map<string, RangeRequirement>();
  for (const each of way) {
    if (each.kind !== "range") continue;
    const { low, high } = ranges.get(each.path) ?? each;
    ranges.set(each.path, { ...each, low: Math.max(low, each.low), high: Math.min(high, each.high) });
  }
  return [...way.filter((each) => each.kind === "keys"), ...ranges.values()];
}
