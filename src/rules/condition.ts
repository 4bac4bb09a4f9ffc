import { type Path, someAt, type Test } from "./path.js";
import { compare, equals, isDocument, isList, keyOf, keysOf } from "./values.js";

/** A validated filter. Every operator is reduced to these few kinds. */
export type Condition = Junction | Negation | FieldCondition;

interface Junction {
  readonly kind: "and" | "or";
  readonly parts: readonly Condition[];
}

interface Negation {
  readonly kind: "not";
  readonly part: Condition;
}

export type FieldCondition = Check & { readonly path: Path };

export type Comparison = "$gt" | "$gte" | "$lt" | "$lte";

export type Check =
  | { readonly kind: "in"; readonly values: readonly unknown[] }
  | { readonly kind: "compare"; readonly operator: Comparison; readonly bound: unknown }
  | { readonly kind: "exists" }
  | { readonly kind: "size"; readonly size: number }
  | { readonly kind: "regex"; readonly matches: (text: string) => boolean }
  /** `of` says whether `item` is about the fields of an item or about the item itself. */
  | { readonly kind: "item"; readonly of: "fields" | "value"; readonly item: Condition };

export function hasRegex(condition: Condition): boolean {
  if ("parts" in condition) return condition.parts.some(hasRegex);
  if (condition.kind === "not") return hasRegex(condition.part);
  return condition.kind === "item" ? hasRegex(condition.item) : condition.kind === "regex";
}

/** Compiles a condition to closures. No code is generated, so a filter can never execute code. */
export function toTest(condition: Condition): Test {
  switch (condition.kind) {
    case "and":
    case "or": {
      const parts = condition.parts.map(toTest);
      const decisive = condition.kind === "or";
      return (value) => {
        for (const part of parts) if (part(value) === decisive) return decisive;
        return !decisive;
      };
    }
    case "not": {
      const part = toTest(condition.part);
      return (value) => !part(value);
    }
    default: {
      const { path } = condition;
      const test = valueTest(condition);
      return (value) => someAt(value, path, test);
    }
  }
}

function valueTest(condition: FieldCondition): Test {
  // An empty path is an item under $elemMatch, whose own elements are not searched if it is itself an array.
  const orAnItem = (test: Test): Test =>
    condition.path.length === 0 ? test : (value) => test(value) || (isList(value) && value.some(test));
  switch (condition.kind) {
    case "in":
      return orAnItem(isOneOf(condition.values));
    case "compare":
      return orAnItem(COMPARISONS[condition.operator](condition.bound));
    case "regex":
      return orAnItem((value) => typeof value === "string" && condition.matches(value));
    case "exists":
      return (value) => value !== undefined;
    case "size":
      return (value) => isList(value) && value.length === condition.size;
    case "item": {
      const test = toTest(condition.item);
      const fits: Test = condition.of === "value" ? test : (item) => isDocument(item) && test(item);
      return (value) => isList(value) && value.some(fits);
    }
  }
}

const COMPARISONS: Record<Comparison, (bound: unknown) => Test> = {
  $gt: (bound) => (value) => compare(value, bound) > 0,
  $gte: (bound) => (value) => compare(value, bound) >= 0,
  $lt: (bound) => (value) => compare(value, bound) < 0,
  $lte: (bound) => (value) => compare(value, bound) <= 0,
};

function isOneOf(operands: readonly unknown[]): Test {
  const [first] = operands;
  if (operands.length === 1) return (value) => equals(value, first);
  const keys = new Set(operands.flatMap(keysOf));
  const composites = operands.filter((operand) => keyOf(operand) === undefined);
  return (value) => {
    const key = keyOf(value);
    return key === undefined ? composites.some((operand) => equals(value, operand)) : keys.has(key);
  };
}
