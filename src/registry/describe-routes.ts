import { lineage } from "../define/message.js";
import { isSpec } from "../define/spec.js";
import type { Registry } from "./registry.js";
import type { Step } from "./route.js";

export interface StepDescription {
  readonly name: string;
  /** The spec's description, "canHandle" for a plain function, or null if it takes every message. */
  readonly when: string | null;
  /** Where it is defined. */
  readonly site: string;
}

/** One type's route, as plain JSON. */
export interface RouteDescription {
  readonly type: string;
  readonly aliases: readonly string[];
  readonly extends: readonly string[];
  readonly convertsTo: string | null;
  readonly validators: readonly string[];
  readonly chain: readonly StepDescription[];
  readonly listeners: readonly StepDescription[];
  readonly rules: readonly { readonly name: string; readonly group: string; readonly action: string }[];
}

export function describeRoutes(registry: Registry): RouteDescription[] {
  return [...registry.routes.values()].map((route) => {
    // A converted message goes on as its new type, and meets only that type's steps.
    const { chain, beside } = route.conversion ? { chain: [], beside: [] } : route;
    return {
      type: route.type.name,
      aliases: route.type.options.aliases ?? [],
      extends: lineage(route.type)
        .slice(1)
        .map(({ name }) => name),
      convertsTo: route.conversion?.to.name ?? null,
      validators: route.validators.map(({ description }) => description),
      chain: chain.map(describeStep),
      listeners: beside.flatMap((entry) => (entry.kind === "rules" ? [] : describeStep(entry))),
      rules: beside.flatMap((entry) => {
        if (entry.kind !== "rules") return [];
        return entry.group.rules.map(({ step, action }) => ({ name: step, group: entry.group.name, action }));
      }),
    };
  });
}

function describeStep({ name, definition: { canHandle, site } }: Step): StepDescription {
  return { name, when: isSpec(canHandle) ? canHandle.description : canHandle ? "canHandle" : null, site };
}
