import { andThen, type MaybeAsync } from "../base/maybe-async.js";
import type { ConversionDefinition } from "../define/checks.js";
import type { Context } from "../define/context.js";
import { anyMessage, isAnyMessage, lineage, type MessageType, redactPathsOf } from "../define/message.js";
import { isSpec, objections, type Spec } from "../define/spec.js";
import type { BatchOptions, StepDefinition } from "../define/steps.js";
import type { Throttle } from "../define/throttle.js";
import type { DatabaseToken } from "../define/tokens.js";
import type { CompiledGroup, CompiledRule } from "../rules/group.js";
import type { Catalog } from "./catalog.js";
import type { LoadedGroup } from "./load-rules.js";
import { type RetryPolicy, retryPolicy } from "./retry.js";
import type { DispatchSettings } from "./settings.js";

/** A handler, a listener or a rule, with its settings resolved. */
export interface Step {
  readonly kind: "handler" | "listener" | "rule";
  readonly name: string;
  /** The label in metrics. A rule uses its group's name, since there can be thousands of rules. */
  readonly label: string;
  /** For a rule, its action. */
  readonly definition: StepDefinition;
  readonly canHandle: ((payload: unknown, ctx: Context) => MaybeAsync<boolean>) | undefined;
  readonly handle: (payload: unknown, ctx: Context) => unknown;
  readonly retry: RetryPolicy;
  readonly timeout: number;
  readonly throttle: Throttle | undefined;
  readonly batch: BatchOptions<unknown> | undefined;
  readonly transaction: DatabaseToken | undefined;
}

export interface RuleSteps {
  readonly kind: "rules";
  readonly group: CompiledGroup;
  readonly steps: ReadonlyMap<CompiledRule, Step>;
  readonly byName: ReadonlyMap<string, Step>;
}

/** Everything that applies to one type, including what it inherits from its parents, in execution order. */
export interface Route {
  readonly type: MessageType;
  readonly conversion: ConversionDefinition | undefined;
  /**
   * For a type that is converted, only the validators that will not also run on the result of the conversion.
   */
  readonly validators: readonly Spec<unknown>[];
  readonly chain: readonly Step[];
  /** Listeners and rule groups. */
  readonly beside: readonly (Step | RuleSteps)[];
  /** Whether this type has listeners or rules other than those for `anyMessage`. */
  readonly hasOwnListeners: boolean;
  /** Masked paths: its own, its parents' and those of the types that it is converted to. */
  readonly redact: readonly string[];
}

/** Every step of these routes, each once. */
export function allSteps(routes: Iterable<Route>): Step[] {
  const entries = new Set([...routes].flatMap(({ chain, beside }) => [...chain, ...beside]));
  return [...entries].flatMap((entry) => (entry.kind === "rules" ? [...entry.steps.values()] : entry));
}

export function resolveRoutes(
  catalog: Catalog,
  groups: readonly LoadedGroup[],
  settings: DispatchSettings,
): Map<MessageType, Route> {
  const handlers = catalog.handler
    .map((definition) => stepOf("handler", definition, settings))
    .sort(chainOrder);
  const beside = [
    ...catalog.listener.map((d) => ({
      order: d.order,
      types: d.types,
      entry: stepOf("listener", d, settings),
    })),
    ...groups.map((g) => ({ order: g.order, types: g.types, entry: ruleSteps(g, settings) })),
  ].sort((a, b) => a.order - b.order);

  const conversionOf = (type: MessageType): ConversionDefinition | undefined =>
    catalog.conversion.find(({ types }) => types.includes(type));
  const redactOf = (type: MessageType | undefined): string[] =>
    type ? [...redactPathsOf(type), ...redactOf(conversionOf(type)?.to)] : [];

  const validatorsOf = (type: MessageType): Spec<unknown>[] => {
    const all = [...lineage(type), anyMessage];
    return [...new Set(catalog.validator.filter((v) => meets(v.types, all)).flatMap((v) => v.specs))];
  };
  const validatorsAfter = (type: MessageType): Spec<unknown>[] => {
    const to = conversionOf(type)?.to;
    return to ? [...validatorsOf(to), ...validatorsAfter(to)] : [];
  };

  return new Map(
    catalog.message.map((type): [MessageType, Route] => {
      const own = lineage(type);
      const all = [...own, anyMessage];
      const route = {
        type,
        conversion: conversionOf(type),
        validators: validatorsOf(type).filter((spec) => !validatorsAfter(type).includes(spec)),
        chain: [...new Set(all.flatMap((t) => handlers.filter((step) => meets(step.definition.types, [t]))))],
        beside: beside.filter(({ types }) => meets(types, all)).map(({ entry }) => entry),
        hasOwnListeners: beside.some(({ types }) => meets(types, own)),
        redact: [...new Set(redactOf(type))],
      };
      return [type, route];
    }),
  );
}

function meets(declared: readonly MessageType[], wanted: readonly MessageType[]): boolean {
  return declared.some((type) => wanted.includes(isAnyMessage(type) ? anyMessage : type));
}

/** The sort is stable, so definition order settles the rest. */
function chainOrder(a: Step, b: Step): number {
  return (
    Number(!a.canHandle) - Number(!b.canHandle) || (b.definition.priority ?? 0) - (a.definition.priority ?? 0)
  );
}

function stepOf(kind: Step["kind"], definition: StepDefinition, settings: DispatchSettings): Step {
  const { name, canHandle, handle, throttle, batch, transaction } = definition;
  return {
    kind,
    name,
    label: name,
    definition,
    canHandle: isSpec(canHandle)
      ? (payload, ctx) => andThen(objections(canHandle, payload, ctx), isEmpty)
      : canHandle,
    handle,
    retry: retryPolicy(settings.retryOptions, definition.retry),
    throttle,
    batch,
    transaction,
    timeout: definition.timeout ?? settings.timeout,
  };
}

function ruleSteps({ group, actions }: LoadedGroup, settings: DispatchSettings): RuleSteps {
  const steps = new Map<CompiledRule, Step>();
  for (const [rule, action] of actions) {
    const handle: Step["handle"] = (payload, ctx) => action.handle(payload, ctx, rule.params);
    steps.set(rule, { ...stepOf("rule", action, settings), name: rule.step, label: group.name, handle });
  }
  return {
    kind: "rules",
    group,
    steps,
    byName: new Map([...steps.values()].map((step) => [step.name, step])),
  };
}

function isEmpty(list: readonly unknown[]): boolean {
  return list.length === 0;
}
