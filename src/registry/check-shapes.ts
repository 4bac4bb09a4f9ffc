import {
  aFunction,
  aName,
  fields,
  internal,
  milliseconds,
  names,
  optional,
  required,
  wholeNumber,
} from "../base/option-checks.js";
import { type Definition, isDefinition } from "../define/definition.js";
import { isAnyMessage } from "../define/message.js";
import { isSpec } from "../define/spec.js";
import type { StepDefinition } from "../define/steps.js";
import type { Throttle } from "../define/throttle.js";
import { type Catalog, isMessageType } from "./catalog.js";
import { checkRetry } from "./retry.js";
import { checkTimeout } from "./settings.js";

// Handlers are loaded without type checking, so this checks at run time what the compiler would have
// rejected.

const aSchema = optional("a Standard Schema, as from Zod, Valibot or ArkType", (value) =>
  hasMethods((value as Record<string, unknown> | null)?.["~standard"], "validate"),
);

const checkMessageOptions = fields({
  key: aFunction,
  extends: optional("an array of message types", (v) => Array.isArray(v) && v.every(isMessageType)),
  queue: aName,
  aliases: names,
  repair: aFunction,
  exact: names,
  redact: names,
  codec: optional("an object with decode and encode", (v) => hasMethods(v, "decode", "encode")),
});

function checkTypes(types: unknown): string[] {
  if (Array.isArray(types) && types.length > 0 && types.every(isMessageType)) return [];
  return ["its first argument must be a message type or an array of them. Is an import missing or circular?"];
}

const actionFields = {
  name: required(aName),
  handle: required(aFunction),
  retry: checkRetry,
  timeout: checkTimeout,
  throttle: optional("what throttle() returns", (v) => isDefinition(v) && v.kind === "throttle"),
  throttleKey: aFunction,
  transaction: optional("what database() returns", (v) => isDefinition(v) && v.kind === "database"),
  types: internal(checkTypes),
  kind: internal(),
  order: internal(),
  site: internal(),
};
const listenerFields = {
  ...actionFields,
  handle: aFunction,
  batch: fields({
    size: required(wholeNumber(1, 100_000)),
    wait: required(milliseconds(0, 3_600_000)),
    handle: required(aFunction),
  }),
  canHandle: optional("a spec or a function", (v) => typeof v === "function" || isSpec(v)),
};
const handlerFields = { ...listenerFields, priority: optional("a number", Number.isFinite) };

/** Finds problems within individual definitions. */
export function shapeProblems(catalog: Catalog): string[] {
  return [
    ...each(catalog.message, (type) => [
      ...required(aName)(type.name, "its name"),
      ...required(aSchema)(type.schema, "its schema"),
      ...checkMessageOptions(type.options, ""),
    ]),
    ...each(catalog.handler, (step) => checkStep(step, handlerFields)),
    ...each(catalog.listener, (step) => checkStep(step, listenerFields)),
    ...each(catalog.action, (step) => checkStep(step, actionFields)),
    ...each(catalog.throttle, checkThrottle),
    ...each(catalog.provide, ({ token }) =>
      isDefinition(token) && ["service", "database", "token"].includes(token.kind)
        ? []
        : ["its first argument must be what service(), database() or token() returns."],
    ),
    ...each(catalog.middleware, ({ wrap }) => required(aFunction)(wrap, "its argument")),
    ...each(catalog.validator, ({ types, specs }) => [
      ...checkTypes(types),
      ...(specs.every(isSpec)
        ? []
        : ["each check must be a spec. Wrap a function in spec(description, fn)."]),
    ]),
    ...each(catalog.conversion, ({ types, to, convert }) => [
      ...checkTypes(types),
      ...(isMessageType(to) ? [] : ["its second argument must be a message type."]),
      ...([...types, to].filter(isMessageType).some(isAnyMessage) ? ["anyMessage cannot be converted."] : []),
      ...required(aFunction)(convert, "its third argument"),
    ]),
  ];
}

function checkStep(step: Partial<StepDefinition>, known: Parameters<typeof fields>[0]): string[] {
  const problems = fields(known)(step, "");
  if ("batch" in known && step.handle === undefined && step.batch === undefined)
    problems.push("handle is missing.");
  if ("batch" in known && step.handle !== undefined && step.batch !== undefined)
    problems.push("it has both handle and batch. Keep one.");
  if (step.throttleKey !== undefined && step.throttle === undefined)
    problems.push("it has a throttleKey but no throttle. Add one, or remove the key.");
  return problems;
}

const YEAR = 366 * 86_400_000;

const checkThrottleOptions = required(
  fields({ max: wholeNumber(1), per: milliseconds(1, YEAR), localConcurrency: wholeNumber(1) }),
);

function checkThrottle({ name, options }: Throttle): string[] {
  const problems = [...required(aName)(name, "its name"), ...checkThrottleOptions(options, "options")];
  if (problems.length > 0) return problems;
  const { max, per, localConcurrency } = options;
  const isWhole = max === undefined ? per === undefined && localConcurrency !== undefined : per !== undefined;
  return isWhole ? [] : ["it needs max with per, or localConcurrency, or all three."];
}

function each<D extends Definition & { name?: string }>(
  all: readonly D[],
  check: (one: D) => string[],
): string[] {
  return all.flatMap((one) => {
    const subject = one.name ? `${one.kind} "${one.name}"` : one.kind;
    return check(one).map((problem) => `The ${subject} (${one.site}): ${problem}`);
  });
}

function hasMethods(value: unknown, ...methods: string[]): boolean {
  return methods.every((name) => typeof (value as Record<string, unknown> | null)?.[name] === "function");
}
