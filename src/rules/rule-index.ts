import { bandSieves } from "./bands.js";
import { hasRegex } from "./condition.js";
import type { CompiledFilter } from "./filter.js";
import type { Path } from "./path.js";
import {
  type BoundRequirement,
  type KeyRequirement,
  type Requirement,
  type Way,
  waysToMatch,
} from "./requirements.js";
import { type Asked, boundSieve, keySieve, presenceSieve, type Sieve } from "./sieves.js";
import { allSlots, hasSlot, removeSlot, type Slots, Intersection } from "./slots.js";
import { keyOf } from "./values.js";

// An index over a rule group. Each alternative by which a rule can match has a slot, numbered in file order.
// Each test that many slots share, such as "what is the value at `status`?", has a sieve: an index that finds
// all the slots that pass the test with one look-up. The slots that pass every sieve are the candidate rules.
// The index uses bit sets because a tree over 10,000 rules has poor cache locality, and is ten to a hundred
// times slower on ranges and lists.

/** If fewer slots than this share a test, evaluating them directly is faster than a sieve. */
const MIN_SLOTS = 8;
/** A test must also be shared by this fraction of all slots, which bounds the number of sieves. */
const MIN_SHARE = 1 / 256;

interface Member {
  /** Its position in the file. */
  readonly at: number;
  readonly filter: CompiledFilter;
  readonly ways: readonly Way[];
}

/** Returns a function that gives the rules that match a payload, in order, or only the first of them. */
export function indexRules<Rule extends { readonly filter: CompiledFilter }>(
  rules: readonly Rule[],
  match: "all" | "first",
): (payload: unknown) => readonly Rule[] {
  const members = rules.map(({ filter }, at) => ({ at, filter, ways: waysToMatch(filter.condition) }));
  // A `$regex` can run out of time, so one that comes after the first match must never be tried.
  const staysWhole = match === "first" && rules.some(({ filter }) => hasRegex(filter.condition));
  const searches = (staysWhole ? [members] : families(members)).map((family) => indexFamily(family, match));
  return (payload) => {
    const places: number[] = [];
    for (const search of searches) search(payload, places);
    if (places.length > 1 && searches.length > 1) places.sort((a, b) => a - b);
    const found: Rule[] = [];
    for (const at of places) {
      const rule = rules[at];
      if (rule && found.push(rule) === 1 && match === "first") break;
    }
    return found;
  };
}

/** Returns a function that adds the positions of the members that match a payload to `found`. */
function indexFamily(
  members: readonly Member[],
  match: "all" | "first",
): (payload: unknown, found: number[]) => void {
  const placeIn = Int32Array.from(members.flatMap(({ at, ways }) => ways.map(() => at)));
  const filterIn = members.flatMap(({ filter, ways }) => ways.map(() => filter));
  const { sieves, proven } = plan(members.flatMap(({ ways }) => ways));
  const [finest, ...others] = sieves.sort((a, b) => a.passes - b.passes);

  // Shared by every payload, which is safe because a search is synchronous.
  const survivors = new Intersection(placeIn.length);
  const scratch = allSlots(placeIn.length);

  return (payload, found) => {
    survivors.startWith(finest?.sift(payload, scratch));
    for (const sieve of others) {
      if (survivors.isEmpty) break;
      survivors.keepOnly(sieve.sift(payload, scratch, survivors));
    }
    let previous: number | undefined;
    survivors.some((slot) => {
      const at = placeIn[slot];
      if (at === undefined || at === previous) return false;
      previous = at;
      if (!hasSlot(proven, slot) && !filterIn[slot]?.test(payload)) return false;
      found.push(at);
      return match === "first";
    });
  };
}

/** The sieves, and the slots that are known to match once they have passed them all. */
function plan(ways: readonly Way[]): { sieves: Sieve[]; proven: Slots } {
  const size = ways.length;
  const proven = allSlots(size);
  ways.forEach((way, slot) => {
    if (!way.enough) removeSlot(proven, slot);
  });

  const sieves = bandSieves(ways);
  const rarePaths = new Map<number, Path>();
  for (const asked of questions(ways)) {
    if (asked.length >= Math.max(MIN_SLOTS, size * MIN_SHARE)) {
      sieves.push(sieveFor(asked, size));
      continue;
    }
    for (const { slot, need } of asked) {
      removeSlot(proven, slot);
      if (need.kind !== "keys" || !need.keys.includes(keyOf(null))) rarePaths.set(slot, need.path);
    }
  }
  if (rarePaths.size >= MIN_SLOTS) {
    sieves.push(
      presenceSieve(
        Array.from(rarePaths, ([slot, need]) => ({ slot, need })),
        size,
      ),
    );
  }
  return { sieves, proven };
}

type Question = [Asked<Requirement>, ...Asked<Requirement>[]];

/**
 * Groups the requirements by kind and path. A slot is in each group at most once, so `$all` creates further
 * groups.
 */
function questions(ways: readonly Way[]): Iterable<Question> {
  const byName = new Map<string, Question>();
  ways.forEach(({ needs }, slot) => {
    const times = new Map<string, number>();
    for (const need of needs) {
      const topic = `${need.kind} ${need.path.join(".")}`;
      const time = (times.get(topic) ?? 0) + 1;
      times.set(topic, time);
      const question = byName.get(`${time} ${topic}`);
      if (question) question.push({ slot, need });
      else byName.set(`${time} ${topic}`, [{ slot, need }]);
    }
  });
  return byName.values();
}

function sieveFor(asked: Question, size: number): Sieve {
  // All requirements in one group have the same kind and path.
  const { kind, path } = asked[0].need;
  return kind === "keys"
    ? keySieve(path, asked as Asked<KeyRequirement>[], size)
    : boundSieve(path, asked as Asked<BoundRequirement>[], size);
}

/** Each family costs its own index look-ups, so only large families are worth having. */
const MIN_FAMILY_RULES = 256;
const MIN_FAMILY_SHARE = 1 / 8;

/**
 * Partitions rules by the fields and operators that they test. A sieve passes every rule that does not test
 * its field, so if half the rules select by account and half by amount, neither sieve alone is selective.
 * Each family keeps the given order, and all small families are merged into one.
 */
function families<Rule extends { readonly ways: readonly Way[] }>(rules: readonly Rule[]): Rule[][] {
  const byQuestions = new Map<string, Rule[]>();
  for (const rule of rules) {
    const topics = rule.ways.flatMap(({ needs }) =>
      needs.map(({ kind, path }) => `${kind} ${path.join(".")}`),
    );
    const name = [...new Set(topics)].sort().join("\n");
    if (!byQuestions.get(name)?.push(rule)) byQuestions.set(name, [rule]);
  }
  const least = Math.max(MIN_FAMILY_RULES, rules.length * MIN_FAMILY_SHARE);
  const large = [...byQuestions.values()].filter(({ length }) => length >= least);
  const placed = new Set(large.flat());
  const rest = rules.filter((rule) => !placed.has(rule));
  return rest.length > 0 || large.length === 0 ? [...large, rest] : large;
}
