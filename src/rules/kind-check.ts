// A number never equals text and is never ordered against it, so `{"total": {"$gte": "1000"}}` cannot match a
// numeric total. A Standard Schema does not say what kind a field has, so this watches the payloads instead.
import type { Warn } from "../base/warn-once.js";
import type { Condition } from "./condition.js";
import { itemsAt, type Path } from "./path.js";
import { kindOf } from "./values.js";

const NUMBER = kindOf(0);
const TEXT = kindOf("");

/** Every filter that compares one field only with numbers, or only with text. */
interface Comparison {
  readonly path: Path;
  readonly kind: string;
  readonly subjects: string[];
}

/**
 * The first payloads are checked in full. After that, each payload is checked for a few of the fields not yet
 * seen.
 */
const FULL_CHECKS = 32;
const CHECKS_PER_PAYLOAD = 2;

/**
 * Returns a function that looks at a payload, and warns about each field that is compared with the wrong kind. A
 * field is forgotten once it has been seen as a number or as text, so the cost soon falls to almost nothing.
 */
export function watchKinds(
  filters: readonly { readonly subject: string; readonly condition: Condition }[],
): (payload: unknown, warn: Warn) => void {
  let pending: Comparison[] | undefined;
  let payloads = 0;
  let next = 0;
  return (payload, warn) => {
    pending ??= comparisonsOf(filters);
    if (pending.length === 0) return;
    for (let left = ++payloads <= FULL_CHECKS ? pending.length : CHECKS_PER_PAYLOAD; left > 0; left--) {
      if (next >= pending.length) next = 0;
      const comparison = pending[next];
      if (comparison === undefined) return;
      const kinds = itemsAt(payload, comparison.path).map(kindOf);
      const found = kinds.includes(comparison.kind)
        ? comparison.kind
        : kinds.find((k) => k === NUMBER || k === TEXT);
      if (found === undefined) next++;
      else pending.splice(next, 1);
      if (found !== undefined && found !== comparison.kind) warn(warning(comparison, found));
    }
  };
}

function warning({ path, kind, subjects }: Comparison, found: string): string {
  const others = subjects.length > 1 ? ` (and ${subjects.length - 1} more)` : "";
  const remedy =
    kind === TEXT
      ? "Write the number without quotes."
      : "Quote the value, or have the schema convert the field.";
  return (
    `${subjects[0] ?? ""}${others} compares "${path.join(".")}" with ${kind}, but in a message it is ${found}, ` +
    `so that comparison can never match. ${remedy}`
  );
}

function comparisonsOf(filters: Parameters<typeof watchKinds>[0]): Comparison[] {
  const comparisons = new Map<string, Comparison>();
  for (const { subject, condition } of filters) {
    const kindsByPath = new Map<string, Set<string>>();
    collect(condition, [], kindsByPath);
    for (const [path, kinds] of kindsByPath) {
      // A filter that lists both 5 and "5" expects either kind.
      if (kinds.has(NUMBER) === kinds.has(TEXT)) continue;
      const kind = kinds.has(NUMBER) ? NUMBER : TEXT;
      const key = `${kind}:${path}`;
      if (!comparisons.get(key)?.subjects.push(subject)) {
        comparisons.set(key, { path: path.split("."), kind, subjects: [subject] });
      }
    }
  }
  return [...comparisons.values()];
}

function collect(condition: Condition, parent: Path, kindsByPath: Map<string, Set<string>>): void {
  if ("parts" in condition) {
    for (const part of condition.parts) collect(part, parent, kindsByPath);
    return;
  }
  if (condition.kind === "not") {
    collect(condition.part, parent, kindsByPath);
    return;
  }
  const path = [...parent, ...condition.path];
  if (condition.kind === "item") {
    collect(condition.item, path, kindsByPath);
    return;
  }
  const kinds = kindsByPath.get(path.join(".")) ?? new Set();
  kindsByPath.set(path.join("."), kinds);
  if (condition.kind === "in") for (const value of condition.values) kinds.add(kindOf(value));
  else if (condition.kind === "compare") kinds.add(kindOf(condition.bound));
  else if (condition.kind === "regex") kinds.add(TEXT);
}
