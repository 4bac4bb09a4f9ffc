// Kafka Connect's JSON converter wraps each value as {schema, payload} by default. Some schemas are written
// for that wrapper and most for what is in it, so the type's own schema decides which one is the payload.
import { isDeepStrictEqual } from "node:util";
import type { MessageType } from "../define/message.js";
import { type Reading, withExact } from "./body.js";
import { tryPayload } from "./check-payload.js";
import { type Container, isObject } from "./json.js";
import { runSchema } from "./run-schema.js";

export function isConnectWrapper(value: unknown): value is Container {
  if (!isObject(value) || value.schema === undefined || value.payload === undefined) return false;
  const { schema } = value;
  // The converter writes a null schema for a value that has none.
  return (
    (schema === null || (isObject(schema) && typeof schema.type === "string")) &&
    Object.keys(value).length === 2
  );
}

/**
 * Returns the wrapper's payload if the type refuses the wrapper or uses none of its fields. Otherwise returns
 * `whole`.
 */
export async function unwrapConnect(type: MessageType, whole: Reading, wrapper: Container): Promise<Reading> {
  const { source } = whole;
  if (source === undefined) return whole;
  if (!(await isWrittenForContents(type, wrapper))) return { ...whole, explainGuess: () => KEPT };
  return { value: withExact(type, wrapper.payload, source), source, explainGuess: () => OPENED };
}

const OPENED =
  'Only the field "payload" was read, because the body is a Kafka Connect wrapper. To read it another way, ' +
  "define the queue with inbound().";
const KEPT =
  'The body is a Kafka Connect wrapper, and was read whole. To read only its field "payload", define the ' +
  "queue with inbound().";

async function isWrittenForContents(type: MessageType, wrapper: Container): Promise<boolean> {
  const { payload } = wrapper;
  const declared = await declaredFields(type);
  const declaresWrapper = declared.has("payload") || declared.has("schema");
  const shared = isObject(payload) ? Object.keys(payload).filter((name) => declared.has(name)) : [];
  if (!declaresWrapper && shared.length > 0) return true;

  // Each trial gets a copy, because `repair` may change its argument.
  const acceptsContents = async (): Promise<boolean> =>
    (await tryPayload(type, structuredClone(payload))) !== undefined;
  const asWhole = await tryPayload(type, structuredClone(wrapper));
  if (asWhole === undefined) {
    // A row may have a column named "payload" of its own, as in an outbox table.
    if (shared.some((name) => !Object.hasOwn(wrapper, name))) return true;
    return (!declaresWrapper || shared.length > 0) && acceptsContents();
  }
  if (declaresWrapper) return false;
  // If an empty object gives the same result, the schema used none of the wrapper's fields.
  return isDeepStrictEqual(asWhole, await tryPayload(type, {})) && (declared.size > 0 || acceptsContents());
}

const fieldsByType = new WeakMap<MessageType, Promise<ReadonlySet<string>>>();

/**
 * The top-level fields that a type's `repair` and schema ask for by name. Standard Schema cannot list them,
 * so both are run once on an empty object that records what is asked of it.
 */
function declaredFields(type: MessageType): Promise<ReadonlySet<string>> {
  let fields = fieldsByType.get(type);
  if (fields === undefined) fieldsByType.set(type, (fields = probe(type)));
  return fields;
}

async function probe(type: MessageType): Promise<ReadonlySet<string>> {
  const asked = new Set<string>();
  const record = (name: string | symbol): string | symbol => {
    if (typeof name === "string" && name !== "then" && !(name in Object.prototype)) asked.add(name);
    return name;
  };
  const empty = (): object =>
    new Proxy(
      {},
      {
        get: (target, name): unknown => Reflect.get(target, record(name)),
        has: (target, name) => Reflect.has(target, record(name)),
        getOwnPropertyDescriptor: (target, name) => Reflect.getOwnPropertyDescriptor(target, record(name)),
      },
    );
  for (const run of [(): unknown => type.options.repair?.(empty()), () => runSchema(type.schema, empty())]) {
    try {
      await run();
    } catch {
      // The code may throw because the field is missing, but the access has been recorded by then.
    }
  }
  return asked;
}
