import { aFunction, aName, anything, fields, names, optional, required } from "../base/option-checks.js";
import type { Definition } from "../define/definition.js";
import { isAnyMessage } from "../define/message.js";
import { isSpec } from "../define/spec.js";
import { type Catalog, isMessageType } from "./catalog.js";
import { checkRetry } from "./retry.js";
import { checkTimeout } from "./settings.js";

// Handlers are loaded with no compiler, so what the types would have refused is checked here.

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
  types: checkTypes,
  kind: anything,
  order: anything,
  site: anything,
};
const listenerFields = {
  ...actionFields,
  canHandle: optional("a spec or a function", (v) => typeof v === "function" || isSpec(v)),
};
const handlerFields = { ...listenerFields, priority: optional("a number", Number.isFinite) };

/** Faults that lie within one definition. */
export function shapeFaults(catalog: Catalog): string[] {
  return [
    ...each(catalog.message, (type) => [
      ...required(aName)(type.name, "its name"),
      ...required(aSchema)(type.schema, "its schema"),
      ...checkMessageOptions(type.options, ""),
    ]),
    ...each(catalog.handler, (step) => fields(handlerFields)(step, "")),
    ...each(catalog.listener, (step) => fields(listenerFields)(step, "")),
    ...each(catalog.action, (step) => fields(actionFields)(step, "")),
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

function each<D extends Definition & { name?: string }>(
  all: readonly D[],
  check: (one: D) => string[],
): string[] {
  return all.flatMap((one) => {
    const subject = one.name ? `${one.kind} "${one.name}"` : one.kind;
    return check(one).map((fault) => `The ${subject} (${one.site}): ${fault}`);
  });
}

function hasMethods(value: unknown, ...methods: string[]): boolean {
  return methods.every((name) => typeof (value as Record<string, unknown> | null)?.[name] === "function");
}
