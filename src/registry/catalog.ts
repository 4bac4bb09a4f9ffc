import { ConfigError } from "../base/config-error.js";
import type { ConversionDefinition, ValidatorDefinition } from "../define/checks.js";
import { type Definition, isDefinition, type WarningDefinition } from "../define/definition.js";
import type { InboundDefinition } from "../define/inbound.js";
import { isAnyMessage, type MessageType } from "../define/message.js";
import type { RuleFolderDefinition, RulesDefinition } from "../define/rules.js";
import type { ScheduleDefinition } from "../define/schedule.js";
import type { MiddlewareDefinition, StepDefinition } from "../define/steps.js";
import type { Throttle } from "../define/throttle.js";
import type { ProvideDefinition } from "../define/tokens.js";
import type { Definitions } from "./settings.js";

interface Kinds {
  message: MessageType;
  handler: StepDefinition;
  listener: StepDefinition;
  action: StepDefinition;
  validator: ValidatorDefinition;
  conversion: ConversionDefinition;
  middleware: MiddlewareDefinition;
  inbound: InboundDefinition;
  rules: RulesDefinition;
  "rule-folder": RuleFolderDefinition;
  schedule: ScheduleDefinition;
  throttle: Throttle;
  provide: ProvideDefinition;
  warning: WarningDefinition;
}

/** The definitions by kind, each once and in definition order. `message` has every registered type. */
export type Catalog = { readonly [Kind in keyof Kinds]: readonly Kinds[Kind][] };

export function catalogOf(definitions: Definitions): Catalog {
  const all = new Set<Definition>();
  for (const [at, value] of ([definitions] as unknown[]).flat(Infinity).entries()) {
    if (!isDefinition(value)) {
      throw new ConfigError(
        `Item ${at} of handlers is not a definition. Pass what message(), handler() and the like return.`,
      );
    }
    all.add(value);
  }
  // A Set visits what is added during the loop, so this reaches the parents of parents too.
  for (const definition of all) for (const type of namedTypes(definition)) all.add(type);
  for (const definition of all)
    if ("throttle" in definition && isDefinition(definition.throttle)) all.add(definition.throttle);

  const sorted = [...all].sort((a, b) => a.order - b.order);
  const of = <Kind extends keyof Kinds>(kind: Kind): Kinds[Kind][] =>
    sorted.filter((definition): definition is Kinds[Kind] => definition.kind === kind);
  return {
    message: of("message").filter((type) => !isAnyMessage(type)),
    handler: of("handler"),
    listener: of("listener"),
    action: of("action"),
    validator: of("validator"),
    conversion: of("conversion"),
    middleware: of("middleware"),
    inbound: of("inbound"),
    rules: of("rules"),
    "rule-folder": of("rule-folder"),
    schedule: of("schedule"),
    throttle: of("throttle"),
    provide: of("provide"),
    warning: of("warning"),
  };
}

export function isMessageType(value: unknown): value is MessageType {
  return isDefinition(value) && value.kind === "message";
}

function namedTypes(
  definition: Definition & Partial<Pick<ConversionDefinition, "types" | "to">>,
): MessageType[] {
  const parents = isMessageType(definition) ? definition.options.extends : undefined;
  return [definition.types, definition.to, parents].flat().filter(isMessageType);
}
