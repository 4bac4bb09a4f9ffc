import type { StandardSchemaV1 } from "@standard-schema/spec";
import { errorMessage } from "../base/describe-error.js";
import { andThen, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import type { MessageType } from "../define/message.js";
import type { Issue } from "../records/letter.js";
import { explainIssues, invalidPayload, withNote } from "./issues.js";
import { valueAt } from "./paths.js";
import { asksToWait, Refusal } from "./refusal.js";
import { remedyFor } from "./remedies.js";
import { runSchema } from "./run-schema.js";

/**
 * Runs the type's `repair`, then its schema, and returns the payload. Fails only with an `invalid` Refusal,
 * or with the user's RetryLaterError or DeferError.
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

/** Like `checkPayload`, but without `repair`. It is for a value that the user's own code produced. */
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

/** `checkPayload` for a record. If the payload is refused, the error also gives a likely reason. */
export function checkDecoded(decoded: Checkable): MaybeAsync<unknown> {
  let payload: MaybeAsync<unknown>;
  try {
    payload = checkPayload(decoded.type, decoded.value);
  } catch (thrown) {
    throw explained(thrown, decoded);
  }
  if (!isThenable(payload)) return payload;
  return payload.then(undefined, (thrown: unknown) => {
    throw explained(thrown, decoded);
  });
}

function explained(thrown: unknown, { type, value, explainGuess }: Checkable): unknown {
  if (!(thrown instanceof Refusal)) return thrown;
  const wantsDate = thrown.issues.some(({ path, message }) => {
    return (
      /(?:expected|must be a) date\b/i.test(message) && typeof valueAt(value, path.split(".")) === "string"
    );
  });
  return withNote(thrown, wantsDate ? `${remedyFor(type, "Date")}.` : explainGuess?.(thrown.issues));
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
  if (asksToWait(thrown)) throw thrown;
  throw invalidPayload(type, [{ path: "", message: `${culprit} threw: ${errorMessage(thrown)}` }]);
}
