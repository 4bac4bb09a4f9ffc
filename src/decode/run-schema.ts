// Zod's Standard Schema interface first runs a schema synchronously. If it meets a promise, it discards that run
// and starts again asynchronously. An async refinement therefore runs twice, and if it rejects, the discarded
// promise is an unhandled rejection that ends the process.
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { MaybeAsync } from "../base/maybe-async.js";
import { isContainer } from "./json.js";

type Result = StandardSchemaV1.Result<unknown>;

interface ZodSchema {
  safeParseAsync(value: unknown): Promise<{ data?: unknown; error?: StandardSchemaV1.FailureResult }>;
}

/** Bounds the traversal, because a `z.lazy` may create a new schema on every call. */
const MAX_PARTS = 50_000;

const mayBeAsync = new WeakMap<StandardSchemaV1, boolean>();

/** Validates once, and leaves no unhandled rejection behind. It throws or rejects if the schema does. */
export function runSchema(schema: StandardSchemaV1, value: unknown): MaybeAsync<Result> {
  if (!isZodWithCode(schema)) return schema["~standard"].validate(value);
  return schema
    .safeParseAsync(value)
    .then(({ data, error }) => (error ? { issues: error.issues } : { value: data }));
}

function isZodWithCode(schema: StandardSchemaV1): schema is StandardSchemaV1 & ZodSchema {
  let answer = mayBeAsync.get(schema);
  if (answer === undefined)
    mayBeAsync.set(schema, (answer = "safeParseAsync" in schema && callsUser(schema)));
  return answer;
}

/** Whether it has a refinement or a transform. Any of them may return a promise, with `async` or without. */
function callsUser(schema: unknown): boolean {
  const parts = new Set([schema]);
  for (const part of parts) {
    if (parts.size > MAX_PARTS) return true;
    if (!isContainer(part)) continue;
    const { _zod: zod, _def: zod3 } = part;
    if (!isContainer(zod) && isContainer(zod3)) {
      if (zod3.typeName === "ZodEffects") return true;
      // An object's fields and a lazy schema are behind getters.
      parts.add(part.shape).add(part.schema).add(zod3);
      continue;
    }
    if (!isContainer(zod) || !isContainer(zod.def)) {
      for (const child of Object.values(part)) parts.add(child);
      continue;
    }
    const { def } = zod;
    if (def.check === "custom" || typeof def.transform === "function") return true;
    if (def.type === "lazy") parts.add(zod.innerType);
    // Reading a default would call the user's function for it.
    for (const field of Object.keys(def)) if (field !== "defaultValue") parts.add(def[field]);
  }
  return false;
}
