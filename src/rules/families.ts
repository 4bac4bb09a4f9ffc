import type { Way } from "./requirements.js";

/** Each family costs its own index look-ups, so only large families are worth having. */
const MIN_RULES = 256;
const MIN_SHARE = 1 / 8;

/**
 * Partitions rules by the fields and operators that they test. A sieve passes every rule that does not test
 * its field, so if half the rules select by account and half by amount, neither sieve alone is selective.
 * Each family keeps the given order, and all small families are merged into one.
 */
export function families<Rule extends { readonly ways: readonly Way[] }>(rules: readonly Rule[]): Rule[][] {
  const byQuestions = new Map<string, Rule[]>();
  for (const rule of rules) {
    const topics = rule.ways.flatMap(({ needs }) =>
      needs.map(({ kind, path }) => `${kind} ${path.join(".")}`),
    );
    const name = [...new Set(topics)].sort().join("\n");
    if (!byQuestions.get(name)?.push(rule)) byQuestions.set(name, [rule]);
  }
  const least = Math.max(MIN_RULES, rules.length * MIN_SHARE);
  const large = [...byQuestions.values()].filter(({ length }) => length >= least);
  const placed = new Set(large.flat());
  const rest = rules.filter((rule) => !placed.has(rule));
  return rest.length > 0 || large.length === 0 ? [...large, rest] : large;
}
