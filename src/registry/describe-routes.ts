import { lineage } from "../define/message.js";
import { isSpec } from "../define/spec.js";
import type { ThrottleOptions } from "../define/throttle.js";
import { show } from "../rules/values.js";
import { describeInbound, type InboundDescription } from "./inbound.js";
import type { Schedule } from "./load-schedules.js";
import type { Registry } from "./registry.js";
import type { Step } from "./route.js";

/** What a step runs under. Each field is there only if the step has it. */
export interface StepStages {
  /** `keyed` says that each key of the step's `throttleKey` has the limit to itself. */
  readonly throttle?: ThrottleOptions & { readonly name: string; readonly keyed: boolean };
  readonly batch?: { readonly size: number; readonly wait: number };
  /** The name of its database. */
  readonly transaction?: string;
}

export interface StepDescription extends StepStages {
  readonly name: string;
  /** The spec's description, "canHandle" for a plain function, or null if it takes every message. */
  readonly when: string | null;
  /** Where it is defined. */
  readonly site: string;
}

export interface ScheduleDescription {
  readonly name: string;
  readonly cron: string;
  readonly timezone: string;
  /** The next time that the pattern names, in ISO form. */
  readonly next: string;
  /** Where it is defined. */
  readonly site: string;
}

/** One type's route, as plain JSON. */
export interface RouteDescription {
  readonly type: string;
  readonly aliases: readonly string[];
  /** The queues whose `inbound` can give a record this type. It is there only if there are any. */
  readonly inbound?: readonly InboundDescription[];
  /** The schedules that send this type. It is there only if there are any. */
  readonly schedules?: readonly ScheduleDescription[];
  readonly extends: readonly string[];
  readonly convertsTo: string | null;
  readonly validators: readonly string[];
  readonly chain: readonly StepDescription[];
  readonly listeners: readonly StepDescription[];
  readonly rules: readonly (StepStages & {
    readonly name: string;
    readonly group: string;
    readonly action: string;
    /** Its filter, as text. */
    readonly when: string;
  })[];
}

export function describeRoutes(registry: Registry): RouteDescription[] {
  return [...registry.routes.values()].map((route) => {
    // A converted message goes on as its new type, and meets only that type's steps.
    const { chain, beside } = route.conversion ? { chain: [], beside: [] } : route;
    const inbound = describeInbound(registry.inbound, route.type.name);
    const schedules = registry.schedules.filter(({ type }) => type === route.type).map(describeSchedule);
    return {
      type: route.type.name,
      aliases: route.type.options.aliases ?? [],
      ...(inbound.length > 0 && { inbound }),
      ...(schedules.length > 0 && { schedules }),
      extends: lineage(route.type)
        .slice(1)
        .map(({ name }) => name),
      convertsTo: route.conversion?.to.name ?? null,
      validators: route.validators.map(({ description }) => description),
      chain: chain.map(describeStep),
      listeners: beside.flatMap((entry) => (entry.kind === "rules" ? [] : describeStep(entry))),
      rules: beside.flatMap((entry) => {
        if (entry.kind !== "rules") return [];
        return [...entry.steps].map(([{ action, filter }, step]) => ({
          name: step.name,
          group: entry.group.name,
          action,
          when: show(filter.source),
          ...stagesOf(step),
        }));
      }),
    };
  });
}

function describeSchedule({ name, timetable, definition }: Schedule): ScheduleDescription {
  const { cron, timezone } = timetable;
  return {
    name,
    cron,
    timezone,
    next: new Date(timetable.after(Date.now())).toISOString(),
    site: definition.site,
  };
}

function describeStep(step: Step): StepDescription {
  const { canHandle, site } = step.definition;
  const when = isSpec(canHandle) ? canHandle.description : canHandle ? "canHandle" : null;
  return { name: step.name, when, site, ...stagesOf(step) };
}

function stagesOf({ throttle, batch, transaction, definition }: Step): StepStages {
  const keyed = definition.throttleKey !== undefined;
  return {
    ...(throttle && { throttle: { name: throttle.name, ...throttle.options, keyed } }),
    ...(batch && { batch: { size: batch.size, wait: batch.wait } }),
    ...(transaction && { transaction: transaction.name }),
  };
}
