import { isDeepStrictEqual } from "node:util";
import { fileOf, isDefinition } from "../define/definition.js";
import type { MessageType } from "../define/message.js";
import type { StepDefinition } from "../define/steps.js";
import { type Catalog, isMessageType } from "./catalog.js";

interface Named {
  readonly name: string;
  readonly site: string;
}

/** Finds conflicts between definitions. `rules` are the steps that rule groups add. */
export function conflictProblems(catalog: Catalog, rules: readonly Named[]): string[] {
  const wireNames = catalog.message.flatMap((type) => {
    const unique = new Map(
      [type.options.aliases, type.name]
        .flat()
        .filter(isText)
        .map((n) => [fold(n), n]),
    );
    return [...unique.values()].map((name) => ({ name, site: type.site }));
  });
  const steps = [...catalog.handler, ...catalog.listener, ...rules].filter(({ name }) => isText(name));
  return [
    ...clashes(wireNames, ({ name }) => fold(name)).map(typeClash),
    ...clashes(steps, ({ name }) => name).map(
      ([a, b]) => `Two steps are named "${a.name}" (${a.site} and ${b.site}). Rename one.`,
    ),
    ...clashes(catalog.action, ({ name }) => name).map(
      ([a, b]) => `Two actions are named "${a.name}" (${a.site} and ${b.site}). Rename one.`,
    ),
    ...clashes(catalog.throttle, ({ name }) => name)
      .filter(([a, b]) => !isDeepStrictEqual(a.options, b.options))
      .map(
        ([a, b]) =>
          `Two throttles are named "${a.name}" (${a.site} and ${b.site}) and have different limits. ` +
          "Rename one, or define it once and import it.",
      ),
    ...catalog.provide.flatMap((b) => {
      const a = catalog.provide.find(({ token }) => token === b.token);
      return a && isDefinition(a.token) && !Object.is(a.value, b.value)
        ? `The token "${a.token.name}" is provided twice (${a.site} and ${b.site}), with different values. Keep one.`
        : [];
    }),
    ...handlersByType(catalog).flatMap(([type, handlers]) =>
      clashes(
        handlers.filter((h) => !h.canHandle),
        () => "",
      ).map(
        ([a, b]) =>
          `Handlers "${a.name}" (${a.site}) and "${b.name}" (${b.site}) both take every ${type}, ` +
          `so "${b.name}" can never run. Give one a canHandle.`,
      ),
    ),
    ...conversionProblems(catalog),
  ];
}

function typeClash([a, b]: [Named, Named]): string {
  if (a.site === b.site && a.name === b.name) {
    return (
      `The message type "${a.name}" is defined twice at ${a.site}. Unless that line does so itself, its file was ` +
      "loaded twice, as by loadHandlers and by a test runner. Load all definitions the same way."
    );
  }
  return (
    `Two message types have the same name, ignoring case: "${a.name}" (${a.site}) and "${b.name}" (${b.site}). ` +
    "Rename one, or define it once and import it."
  );
}

/** Warnings about definitions that are allowed but are usually a mistake. */
export function definitionWarnings(catalog: Catalog): string[] {
  const ranked = handlersByType(catalog).flatMap(([type, handlers]) =>
    clashes(
      handlers.filter((h) => h.canHandle),
      (h) => String(h.priority ?? 0),
    )
      .filter(([a, b]) => fileOf(a) !== fileOf(b))
      .map(
        ([a, b]) =>
          `Only file order puts handler "${a.name}" (${a.site}) before "${b.name}" (${b.site}) for ${type}. ` +
          "Give one a priority.",
      ),
  );
  const converted = new Set(catalog.conversion.flatMap((conversion) => conversion.types));
  const parents = new Set(catalog.message.flatMap((type) => type.options.extends ?? []));
  const unreachable = [...catalog.handler, ...catalog.listener].flatMap((step) =>
    step.types
      .filter((type) => converted.has(type) && !parents.has(type))
      .map((type) => `Step "${step.name}" (${step.site}) never sees ${type.name}, which is converted first.`),
  );
  return [...ranked, ...unreachable];
}

function conversionProblems(catalog: Catalog): string[] {
  const edges = catalog.conversion.flatMap(({ types, to, site }) =>
    types.filter(isMessageType).map((from) => ({ from, to, site })),
  );
  const problems = clashes(edges, ({ from }) => from.name).map(
    ([a, b]) => `${a.from.name} has two conversions (${a.site} and ${b.site}). Keep one.`,
  );
  const next = new Map(edges.map(({ from, to }) => [from, to]));
  for (const { from, site } of edges) {
    const path: MessageType[] = [from];
    let type = next.get(from);
    for (; type && !path.includes(type); type = next.get(type)) path.push(type);
    if (type !== from) continue;
    problems.push(
      `Conversions form a cycle: ${[...path, from].map((t) => t.name).join(" → ")} (${site}). Remove one.`,
    );
    next.delete(from); // So that each cycle is reported once.
  }
  return problems;
}

function handlersByType(catalog: Catalog): [string, StepDefinition[]][] {
  const byType = new Map<MessageType, StepDefinition[]>();
  for (const handler of catalog.handler) {
    for (const type of new Set(handler.types.filter(isMessageType))) {
      byType.set(type, [...(byType.get(type) ?? []), handler]);
    }
  }
  return [...byType].map(([type, handlers]) => [type.name === "*" ? "message" : type.name, handlers]);
}

/** Each item whose key an earlier item has, with the first such item. */
function clashes<T>(items: readonly T[], keyOf: (item: T) => string): [T, T][] {
  const first = new Map<string, T>();
  return items.flatMap((item): [T, T][] => {
    const earlier = first.get(keyOf(item));
    if (earlier !== undefined) return [[earlier, item]];
    first.set(keyOf(item), item);
    return [];
  });
}

function fold(name: string): string {
  return name.trim().toLowerCase();
}

function isText(value: unknown): value is string {
  return typeof value === "string";
}
