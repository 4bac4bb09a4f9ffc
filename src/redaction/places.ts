// `redact` paths as a state machine, so that one walk follows all of them and a key costs one look-up.
import { descend, foldName, splitPaths } from "../decode/paths.js";

interface Goal {
  /** What is left of the path. */
  readonly rest: readonly string[];
  /** The path as it was listed. Undefined for a place where only an object around a secret belongs. */
  readonly path: string | undefined;
}

interface Field {
  readonly key: string;
  readonly place: Place;
  /** The field that was asked for after this one, last time. */
  next: Field | undefined;
}

/** Keys come from messages, so each place caches only this many. */
const MAX_REMEMBERED = 256;

const PAYLOAD_FIELDS = [["payload"], ["data"], ["database64"], ["message"]];

/** What the paths say about one place in a value. */
export class Place {
  /** The paths that end here. */
  readonly ends: readonly string[];
  /** Whether to mask a scalar here: a producer may have put the secret where its enclosing object belongs. */
  readonly hidesScalar: boolean;
  /** Some path leads further down. */
  readonly leadsOn: boolean;
  /**
   * A path leads further down from this exact position, not merely because paths are searched at every depth.
   */
  readonly isOnTheWay: boolean;
  readonly #goals: readonly Goal[];
  readonly #everywhere: readonly Goal[];
  readonly #all: Map<string, Place>;
  readonly #heads: ReadonlySet<string | undefined>;
  readonly #hasIndexes: boolean;
  readonly #fields = new Map<string, Field>();
  #last: Field | undefined;
  #otherField: Place | undefined;
  #otherElement: Place | undefined;

  constructor(goals: readonly Goal[], everywhere: readonly Goal[], all = new Map<string, Place>()) {
    this.#goals = [...goals, ...everywhere];
    this.#everywhere = everywhere;
    this.#all = all;
    this.ends = goals.flatMap(({ rest, path }) => (rest.length === 0 ? (path ?? []) : []));
    this.hidesScalar = goals.some(({ rest }) => rest.length === 0);
    this.isOnTheWay = goals.some(({ rest }) => rest.length > 0);
    this.leadsOn = this.#goals.length > 0;
    this.#heads = new Set(this.#goals.map(({ rest }) => rest[0]));
    this.#hasIndexes = [...this.#heads].some((head) => /^\d+$/.test(head ?? ""));
  }

  /** The place of a field or, given a number, of an element. Names match in any letter case. */
  under(key: string | number): Place {
    if (typeof key === "number") {
      if (this.#hasIndexes && this.#heads.has(String(key))) return this.#descend(key);
      return (this.#otherElement ??= this.#descend(-1));
    }
    // Objects in a list mostly have the same keys in the same order, and comparing is cheaper than hashing.
    const expected = this.#last?.next;
    const field = expected?.key === key ? expected : this.#fields.get(key);
    if (field) {
      if (this.#last) this.#last.next = field;
      return (this.#last = field).place;
    }
    const name = foldName(key);
    const isNamed = this.#heads.has(name) || this.#heads.has(name.slice(0, name.indexOf(".") >>> 0));
    const place = isNamed ? this.#descend(name) : (this.#otherField ??= this.#descend("\0"));
    if (this.#fields.size < MAX_REMEMBERED && key.length <= 64) {
      // Copy the key, because a string slice would keep the whole body in memory.
      const copy = structuredClone(key);
      this.#fields.set(copy, { key: copy, place, next: undefined });
    }
    return place;
  }

  #descend(key: string | number): Place {
    const left = new Map<string, Goal>();
    for (const goal of this.#goals) {
      for (const rest of descend([goal.rest], key)) {
        const isSame = rest === goal.rest && this.#everywhere.includes(goal);
        if (!isSame) left.set(JSON.stringify([rest, goal.path]), { rest, path: goal.path });
      }
    }
    const name = [...left.keys()].sort().join();
    let place = this.#all.get(name);
    if (!place) this.#all.set(name, (place = new Place([...left.values()], this.#everywhere, this.#all)));
    return place;
  }
}

const starts = new Map<string, Place>();

/**
 * The root of a payload or, if `isWrapped`, of an envelope, where every field that can hold a payload counts.
 * With `anywhere`, the paths may begin at any depth.
 */
export function rootOf(paths: readonly string[], isWrapped: boolean, anywhere: boolean): Place {
  const name = JSON.stringify([paths, isWrapped, anywhere]);
  let root = starts.get(name);
  if (root) return root;
  const goals: Goal[] = [];
  const everywhere: Goal[] = [];
  for (const path of paths) {
    const [names = []] = splitPaths([foldName(path)]);
    const firstName = names.findIndex((each) => each !== "*");
    // A leading `*` would match everywhere, and says nothing once the depth is open.
    if (anywhere && firstName >= 0) everywhere.push({ rest: names.slice(firstName), path });
    for (const field of isWrapped ? PAYLOAD_FIELDS : [[]]) {
      goals.push({ rest: [...field, ...names], path });
      for (let end = firstName + 1; firstName >= 0 && end < names.length; end++) {
        // Under a `*`, a scalar may well be a harmless neighbour of the objects that the path means.
        if (anywhere || names[end - 1] !== "*")
          goals.push({ rest: [...field, ...names.slice(0, end)], path: undefined });
      }
    }
  }
  if (starts.size === MAX_REMEMBERED) starts.clear();
  starts.set(name, (root = new Place(goals, everywhere)));
  return root;
}
