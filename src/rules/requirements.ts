import type { Condition, FieldCondition } from "./condition.js";
import type { Path } from "./path.js";
import { isNumeric, keyOf, keysOf } from "./values.js";

/** Something that the index can look up. */
export type Requirement = KeyRequirement | BoundRequirement;

/** A value at the path has one of these keys. */
export interface KeyRequirement {
  readonly kind: "keys";
  readonly path: Path;
  readonly keys: readonly unknown[];
}

/** A number at the path is above, or below, a bound. The two ends of a range are two of these. */
export interface BoundRequirement {
  readonly kind: "above" | "below";
  readonly path: Path;
  readonly bound: number | bigint;
  readonly strict: boolean;
}

/** One alternative by which a filter can match: a conjunction of requirements. */
export interface Way {
  readonly needs: readonly Requirement[];
  /** Whether meeting `needs` proves a match. If not, the filter itself must still be evaluated. */
  readonly enough: boolean;
}

const ALWAYS: Way = { needs: [], enough: true };
const PERHAPS: Way = { needs: [], enough: false };

/** Bounds the product of several `$or`s in one filter. */
const MAX_WAYS = 16;

/** A payload that matches `condition` meets all the needs of at least one of these. */
export function waysToMatch(condition: Condition, within: Path = []): readonly Way[] {
  switch (condition.kind) {
    case "and":
      return condition.parts.map((part) => waysToMatch(part, within)).reduce(combine, [ALWAYS]);
    case "or": {
      const ways = condition.parts.flatMap((part) => waysToMatch(part, within));
      return ways.some((way) => way.needs.length === 0) ? [PERHAPS] : ways;
    }
    case "not":
      return [PERHAPS];
    case "item":
      // An array directly inside an array has no path of its own.
      if (condition.path.length === 0) return [PERHAPS];
      return waysToMatch(condition.item, [...within, ...condition.path]).map(notEnough);
    default: {
      const need = requirementOf(condition, within);
      return [need ? { needs: [need], enough: true } : PERHAPS];
    }
  }
}

function requirementOf(condition: FieldCondition, within: Path): Requirement | undefined {
  const path = [...within, ...condition.path];
  if (condition.kind === "in") {
    const keys = [...new Set(condition.values.flatMap(keysOf))];
    // Under $elemMatch, null matches an item that lacks the field. A look-up by the full path does not always
    // find that item, so such a condition is not indexed.
    const usable = !keys.includes(undefined) && (within.length === 0 || !keys.includes(keyOf(null)));
    return usable ? { kind: "keys", path, keys } : undefined;
  }
  if (condition.kind !== "compare" || !isNumeric(condition.bound)) return undefined;
  const { operator, bound } = condition;
  return {
    kind: operator.startsWith("$g") ? "above" : "below",
    path,
    bound,
    strict: !operator.endsWith("e"),
  };
}

function combine(left: readonly Way[], right: readonly Way[]): readonly Way[] {
  if (left.length * right.length > Math.max(MAX_WAYS, left.length, right.length)) {
    return left.map(notEnough);
  }
  return left.flatMap((one) =>
    right.map((other) => ({ needs: [...one.needs, ...other.needs], enough: one.enough && other.enough })),
  );
}

function notEnough({ needs }: Way): Way {
  return { needs, enough: false };
}
