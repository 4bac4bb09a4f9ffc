// Checks and describes `inbound` definitions.
import { aFunction, fields, names, optional, required } from "../base/option-checks.js";
import type { InboundDefinition } from "../define/inbound.js";
import { isAnyMessage } from "../define/message.js";
import { isMessageType } from "./catalog.js";

const checkOptions = fields({
  type: required(
    optional(
      "a type made by message(), or a function that returns a type or its name",
      (value) => typeof value === "function" || (isMessageType(value) && !isAnyMessage(value)),
    ),
  ),
  decode: aFunction,
  payload: aFunction,
  id: aFunction,
});

export function inboundErrors(definitions: readonly InboundDefinition[]): string[] {
  const errors: string[] = [];
  const siteByQueue = new Map<string, string>();
  for (const { queues, options, site } of definitions) {
    const report = (error: string): void => void errors.push(`The inbound (${site}): ${error}`);
    if (queues.length === 0 || names(queues, "").length > 0) {
      report("its first argument must be a queue's name or an array of them.");
    }
    // JavaScript callers may leave the options out.
    const given: unknown = options;
    checkOptions(given ?? {}, "").forEach(report);
    for (const queue of new Set(queues)) {
      const earlier = siteByQueue.get(queue);
      if (earlier === undefined) siteByQueue.set(queue, site);
      else
        errors.push(`The queue "${queue}" has two inbound definitions (${earlier} and ${site}). Keep one.`);
    }
  }
  return errors;
}

/** How one queue's records reach a type, as plain JSON. */
export interface InboundDescription {
  readonly queue: string;
  /** False if a function chooses the type, so that only some records of the queue may have this one. */
  readonly always: boolean;
  /** Which of `decode`, `payload` and `id` the definition has. */
  readonly uses: readonly string[];
  readonly site: string;
}

/** The queues whose `inbound` definition can give a record the type with this name. */
export function describeInbound(
  definitions: readonly InboundDefinition[],
  typeName: string,
): InboundDescription[] {
  return definitions.flatMap(({ queues, options, site }) => {
    const always = typeof options.type !== "function";
    if (always && options.type.name !== typeName) return [];
    const uses = (["decode", "payload", "id"] as const).filter((name) => options[name] !== undefined);
    return queues.map((queue) => ({ queue, always, uses, site }));
  });
}
