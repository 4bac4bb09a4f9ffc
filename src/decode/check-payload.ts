import type { StandardSchemaV1 } from "@standard-schema/spec";
import { errorMessage } from "../base/describe-error.js";
import { andThen, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { isRetryLater } from "../define/errors.js";
import type { MessageType } from "../define/message.js";
import type { Issue } from "../records/letter.js";
import { explainIssues, invalidPayload, withNote } from "./issues.js";
import { Refusal } from "./refusal.js";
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

/** `checkPayload` for a record. If the payload is refused, the error also says what was assumed about the body. */
export function checkDecoded({ type, value, explainGuess }: Checkable): MaybeAsync<unknown> {
  if (explainGuess === undefined) return checkPayload(type, value);
  return recover(
    () => checkPayload(type, value),
    (refusal) => {
      throw withNote(refusal, explainGuess(refusal.issues));
    },
  );
}

interface Checkable {
  readonly type: MessageType;
  readonly value: unknown;
  readonly explainGuess?: ((issues: readonly Issue[]) => string | undefined) | undefined;
}

/** What `checkPayload` returns, or undefined if it refuses the value. */
export function tryPayload(type: MessageType, value: unknown): MaybeAsync<{ payload: unknown } | undefined> {
  return recover<{ payload: unknown } | undefined>(
    () => andThen(checkPayload(type, value), (payload) => ({ payload })),
    () => undefined,
  );
}

/** Whether `checkPayload` passes. */
export function accepts(type: MessageType, value: unknown): MaybeAsync<boolean> {
  return andThen(tryPayload(type, value), (result) => result !== undefined);
}

/** The result of `run`, or of `instead` if `run` fails with a Refusal. It is sync if both are. */
export function recover<T>(
  run: () => MaybeAsync<T>,
  instead: (refusal: Refusal) => MaybeAsync<T>,
): MaybeAsync<T> {
  const caught = (thrown: unknown): MaybeAsync<T> => {
    if (thrown instanceof Refusal) return instead(thrown);
    throw thrown;
  };
  let result: MaybeAsync<T>;
  try {
    result = run();
  } catch (thrown) {
    return caught(thrown);
  }
  return isThenable(result) ? result.then(undefined, caught) : result;
}

function payloadOf(type: MessageType, value: unknown, result: StandardSchemaV1.Result<unknown>): unknown {
  if (!result.issues) return result.value;
  throw invalidPayload(type, explainIssues(result.issues, value), result.issues.length);
}

function refuseThrow(type: MessageType, culprit: string, thrown: unknown): never {
  if (isRetryLater(thrown)) throw thrown;
  throw invalidPayload(type, [{ path: "", message: `${culprit} threw: ${errorMessage(thrown)}` }]);
}
