import type { StandardSchemaV1 } from "@standard-schema/spec";
import { errorMessage } from "../base/describe-error.js";
import { isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { isRetryLater } from "../define/errors.js";
import type { MessageType } from "../define/message.js";
import { explainIssues, invalidPayload } from "./issues.js";
import { runSchema } from "./run-schema.js";

/**
 * Runs the type's `repair`, then its schema, and returns the payload. Fails only with an `invalid` Refusal,
 * or with a RetryLaterError from the user's code.
 */
export function checkPayload(type: MessageType, value: unknown): MaybeAsync<unknown> {
  if (type.options.repair === undefined) return checkSchema(type, value);
  let repaired: unknown;
  try {
    repaired = type.options.repair(value);
  } catch (thrown) {
    return refuseThrow(type, "repair", thrown);
  }
  if (!isThenable(repaired)) return checkSchema(type, repaired);
  return repaired.then(
    (later) => checkSchema(type, later),
    (thrown: unknown) => refuseThrow(type, "repair", thrown),
  );
}

/** The same without `repair`, for a value that the user's own code made. */
export function checkSchema(type: MessageType, value: unknown): MaybeAsync<unknown> {
  let result: MaybeAsync<StandardSchemaV1.Result<unknown>>;
  try {
    result = runSchema(type.schema, value);
  } catch (thrown) {
    return refuseThrow(type, "The schema", thrown);
  }
  if (!isThenable(result)) return payloadOf(type, value, result);
  return result.then(
    (later) => payloadOf(type, value, later),
    (thrown: unknown) => refuseThrow(type, "The schema", thrown),
  );
}

/** Whether `checkPayload` passes. */
export function accepts(type: MessageType, value: unknown): MaybeAsync<boolean> {
  const no = (thrown: unknown): boolean => {
    if (isRetryLater(thrown)) throw thrown;
    return false;
  };
  try {
    const payload = checkPayload(type, value);
    return isThenable(payload) ? payload.then(() => true, no) : true;
  } catch (thrown) {
    return no(thrown);
  }
}

function payloadOf(type: MessageType, value: unknown, result: StandardSchemaV1.Result<unknown>): unknown {
  if (!result.issues) return result.value;
  throw invalidPayload(type, explainIssues(result.issues, value), result.issues.length);
}

function refuseThrow(type: MessageType, culprit: string, thrown: unknown): never {
  if (isRetryLater(thrown)) throw thrown;
  throw invalidPayload(type, [{ path: "", message: `${culprit} threw: ${errorMessage(thrown)}` }]);
}
