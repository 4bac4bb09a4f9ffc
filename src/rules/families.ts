import type { Way } from "./requirements.js";

/** A family pays for look-ups of its own, so it must be large, and there can be only a few. */
const MIN_RULES = 256;
const MIN_SHARE = 1 / 8;

/**
 * Splits rules by the questions that they ask. A sieve lets through every rule that does not ask its question,
 * so where half the rules select by account and half by amount, neither sieve narrows the whole to a few.
 * Each family keeps the order given, and all small ones form one.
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
