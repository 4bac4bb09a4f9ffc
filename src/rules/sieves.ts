import { itemsAt, type Path } from "./path.js";
import type { BoundRequirement, KeyRequirement } from "./requirements.js";
import { addSlot, addSlots, allSlots, removeSlot, type Slots, type Intersection } from "./slots.js";
import { compare, isDocument, isList, isNumeric, keyOf } from "./values.js";

/** An index that evaluates one test on a payload for many rules at once. */
export interface Sieve {
  /** An estimate of how many slots pass, used to run the most selective sieve first. */
  readonly passes: number;
  /**
   * Returns the slots whose requirement is met, and those that have none here. It may fill and return
   * `scratch`. If `among` is given, the result only has to be correct for those slots.
   */
  sift(payload: unknown, scratch: Slots, among?: Intersection): Slots;
}

export interface Asked<Need> {
  readonly slot: number;
  readonly need: Need;
}

/** Equality and `$in` at one path. */
export function keySieve(path: Path, asked: readonly Asked<KeyRequirement>[], size: number): Sieve {
  return lookUp(asked, size, (payload) => {
    const items = itemsAt(payload, path);
    return items.length === 1 ? [keyOf(items[0])] : new Set(items.map(keyOf));
  });
}

/** How many precomputed sets a bound sieve keeps. Between two of them, slots are added one by one. */
const CHECKPOINTS = 128;

/** Lower bounds at one path, or upper bounds, which are handled as lower bounds by negating every number. */
export function boundSieve(path: Path, asked: readonly Asked<BoundRequirement>[], size: number): Sieve {
  const isUpper = asked[0]?.need.kind === "below";
  const signed = (value: number | bigint): number | bigint => (isUpper ? -value : value);
  // Sorted loosest first, so that the bounds that a number meets are always a prefix of the list.
  const sorted = asked
    .map(({ slot, need }) => ({ slot, bound: signed(need.bound), strict: Number(need.strict) }))
    .sort((a, b) => compare(a.bound, b.bound) || a.strict - b.strict);
  const slots = Int32Array.from(sorted, (each) => each.slot);
  const bounds = sorted.map((each) => each.bound);
  const strict = Uint8Array.from(sorted, (each) => each.strict);

  const stride = Math.max(Math.ceil(slots.length / CHECKPOINTS), 16);
  const growing = unasked(asked, size);
  const checkpoints = [growing.slice()];
  const ranks = new Int32Array(size).fill(-1);
  slots.forEach((slot, at) => {
    ranks[slot] = at;
    addSlot(growing, slot);
    if ((at + 1) % stride === 0) checkpoints.push(growing.slice());
  });

  const meets = (value: number | bigint, rank: number): boolean => {
    const bound = bounds[rank] ?? NaN;
    return value > bound || (value >= bound && strict[rank] === 0);
  };
  const countMet = (value: number | bigint): number => {
    let met = 0;
    for (let end = bounds.length; met < end;) {
      const middle = (met + end) >> 1;
      if (meets(value, middle)) met = middle + 1;
      else end = middle;
    }
    return met;
  };
  return {
    passes: size - asked.length / 2,
    sift(payload, scratch, among) {
      // The greatest number meets every bound that any of them does.
      let best: number | bigint = NaN;
      for (const item of itemsAt(payload, path)) {
        if (isNumeric(item) && (Number.isNaN(best) || signed(item) > best)) best = signed(item);
      }
      if (among?.areFew) {
        among.some((slot) => {
          const rank = ranks[slot] ?? -1;
          if (rank < 0 || meets(best, rank)) addSlot(scratch, slot);
          else removeSlot(scratch, slot);
          return false;
        });
        return scratch;
      }
      const met = countMet(best);
      scratch.set(checkpoints[Math.floor(met / stride)] ?? growing);
      for (let at = met - (met % stride); at < met; at++) addSlot(scratch, slots[at] ?? 0);
      return scratch;
    },
  };
}

type FieldTree = Map<string, FieldTree>;

/**
 * Tests only whether the payload has a path, for rules that each use a different field. It walks the payload's
 * fields, so its cost does not depend on how many fields the rules use.
 */
export function presenceSieve(asked: readonly Asked<Path>[], size: number): Sieve {
  const root: FieldTree = new Map();
  const plant = (tree: FieldTree, name: string): FieldTree => {
    const inner = tree.get(name) ?? new Map<string, FieldTree>();
    tree.set(name, inner);
    return inner;
  };
  const keyed = asked.map(({ slot, need }) => ({ slot, need: { keys: [need.reduce(plant, root)] } }));
  return lookUp(keyed, size, (payload) => present(payload, root, new Set()));
}

function present(value: unknown, tree: FieldTree, found: Set<FieldTree>): Set<FieldTree> {
  if (tree.size === 0 || typeof value !== "object" || value === null) return found;
  for (const name of Object.getOwnPropertyNames(value)) {
    const inner = tree.get(name);
    if (inner) present(Reflect.get(value, name), inner, found.add(inner));
  }
  if (isList(value)) for (const item of value) if (isDocument(item)) present(item, tree, found);
  return found;
}

/** A sieve for requirements that are lists of keys, any one of which is enough. */
export function lookUp(
  asked: readonly Asked<{ readonly keys: readonly unknown[] }>[],
  size: number,
  keysIn: (payload: unknown) => Iterable<unknown>,
): Sieve {
  const lists = new Map<unknown, number[]>();
  for (const { slot, need } of asked) {
    for (const key of need.keys) {
      const list = lists.get(key);
      if (list) list.push(slot);
      else lists.set(key, [slot]);
    }
  }

  // Only keys that many rules name get a full bit set. For the others that would take too much memory.
  const others = unasked(asked, size);
  const byKey = new Map<unknown, Slots | readonly number[]>(lists);
  let [total, squares] = [0, 0];
  for (const [key, list] of lists) {
    [total, squares] = [total + list.length, squares + list.length ** 2];
    if (list.length < Math.max(others.length / 4, 16)) continue;
    const slots = others.slice();
    for (const slot of list) addSlot(slots, slot);
    byKey.set(key, slots);
  }
  lists.clear();

  return {
    passes: size - asked.length + squares / total,
    sift(payload, scratch) {
      let passed = others;
      for (const key of keysIn(payload)) {
        const found = byKey.get(key);
        if (found === undefined) continue;
        if (found instanceof Int32Array && passed === others) {
          passed = found;
          continue;
        }
        if (passed !== scratch) scratch.set(passed);
        passed = scratch;
        if (found instanceof Int32Array) addSlots(scratch, found);
        else for (const slot of found) addSlot(scratch, slot);
      }
      return passed;
    },
  };
}

function unasked(asked: readonly Asked<unknown>[], size: number): Slots {
  const slots = allSlots(size);
  for (const { slot } of asked) removeSlot(slots, slot);
  return slots;
}
