import type { Command } from "commander";
import { printable } from "../../base/printable.js";
import {
  describeRoutes,
  type RouteDescription,
  type ScheduleDescription,
  type StepDescription,
  type StepStages,
} from "../../registry/describe-routes.js";
import type { InboundDescription } from "../../registry/inbound.js";
import { type CommonFlags, withExamples } from "../flags.js";
import { withRoom } from "../open-room.js";
import { note, paint, print, printJson } from "../output/print.js";
import { count, duration, number } from "../output/words.js";

const RULES_SHOWN = 10;

export function addRoutesCommand(program: Command): void {
  const command = program
    .command("routes")
    .summary("show what runs for each type")
    .description("Show each type with its chain in order, its listeners and its rules.")
    .action(async () => {
      const registry = await withRoom(command, (room) => room.registry("inspect"), { offline: true });
      for (const warning of registry.warnings) note(`warning: ${warning}`, "yellow");
      const routes = describeRoutes(registry);
      if (routes.length === 0)
        note("No message type is defined. Export one from a file in the handlers folder.");
      if (command.optsWithGlobals<CommonFlags>().json) for (const route of routes) await printJson(route);
      else await print(alike(routes).map(describe).join("\n\n"));
    });
  withExamples(command, "routes --handlers src/handlers");
}

/** Merges types whose routes are identical, so that they are shown together. */
function alike(routes: readonly RouteDescription[]): RouteDescription[] {
  const groups = new Map<string, RouteDescription>();
  for (const route of routes) {
    const shape = JSON.stringify({ ...route, type: undefined });
    const before = groups.get(shape);
    groups.set(shape, before ? { ...route, type: `${before.type}, ${route.type}` } : route);
  }
  return [...groups.values()];
}

function describe(route: RouteDescription): string {
  const width = Math.max(0, ...[...route.chain, ...route.listeners].map(({ name }) => name.length));
  const step = ({ name, when, site }: StepDescription, always: string): string =>
    `${name.padEnd(width)}  ${when === null ? always : when === "canHandle" ? "if its canHandle returns true" : `if ${when}`}  (${site})`;
  const rules = route.rules
    .slice(0, RULES_SHOWN)
    .flatMap((rule) => [`${rule.name} → ${rule.action}`, ...describeStages(rule, 3)]);
  const hidden = route.rules.length - RULES_SHOWN;
  const sections: [string, readonly string[]][] = [
    ["aliases", route.aliases],
    ["inbound", (route.inbound ?? []).map(describeQueue)],
    ["schedules", (route.schedules ?? []).map(describeSchedule)],
    ["extends", route.extends],
    ["becomes", route.convertsTo === null ? [] : [route.convertsTo]],
    ["checks", route.validators],
    [
      "chain",
      route.chain.flatMap((handler, at) => [
        `${at + 1}. ${step(handler, at === 0 ? "always" : "otherwise")}`,
        ...describeStages(handler, width + 5),
      ]),
    ],
    [
      "listeners",
      route.listeners.flatMap((listener) => [
        `   ${step(listener, "always")}`,
        ...describeStages(listener, width + 5),
      ]),
    ],
    ["rules", hidden > 0 ? [...rules, `and ${count(hidden, "more rule")}; --json lists all`] : rules],
  ];
  const lines = sections.flatMap(([title, entries]) =>
    entries.map((entry, at) => `  ${paint("dim", (at === 0 ? title : "").padEnd(10))}${printable(entry)}`),
  );
  const hasSteps =
    route.convertsTo !== null || route.chain.length + route.listeners.length + rules.length > 0;
  return [
    paint("bold", printable(route.type)),
    ...lines,
    ...(hasSteps ? [] : [paint("yellow", "  no steps")]),
  ].join("\n");
}

/** A line each for the throttle, the batch and the transaction that a step has. */
function describeStages({ throttle, batch, transaction }: StepStages, indent: number): string[] {
  return [
    throttle && `throttle "${throttle.name}": ${describeLimit(throttle)}`,
    batch && `batches of up to ${number(batch.size)}, which wait up to ${duration(batch.wait)}`,
    transaction && `in a transaction of "${transaction}"`,
  ].flatMap((line) => (line ? " ".repeat(indent) + line : []));
}

function describeLimit({ max, per, localConcurrency, keyed }: NonNullable<StepStages["throttle"]>): string {
  return [
    max !== undefined && per !== undefined && `${number(max)} per ${duration(per)}`,
    localConcurrency !== undefined && `${number(localConcurrency)} at once in each worker`,
    keyed && "for each key",
  ]
    .filter(Boolean)
    .join(", ");
}

function describeQueue({ queue, always, uses, site }: InboundDescription): string {
  const which = always ? "every record" : "if its type function selects it";
  return `queue "${queue}", ${which}${uses.length > 0 ? `, with ${uses.join(", ")}` : ""}  (${site})`;
}

function describeSchedule({ name, cron, timezone, next, site }: ScheduleDescription): string {
  return `${name}  "${cron}" in ${timezone}, next at ${next}  (${site})`;
}
