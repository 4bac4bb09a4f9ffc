import { errorMessage } from "../base/describe-error.js";
import { andThen, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { isRetryLater } from "../define/errors.js";
import type { Codec, MessageType } from "../define/message.js";
import type { Issue } from "../records/letter.js";
import type { Bytes } from "../records/record.js";
import { checkSize, readPayload } from "./body.js";
import { checkPayload } from "./check-payload.js";
import { invalidPayload } from "./issues.js";
import { Refusal } from "./refusal.js";
import type { Limits } from "./settings.js";
import { writeJson } from "./write-json.js";

export interface Encoded {
  readonly body: Bytes;
  /** What a worker will make of the body. */
  readonly payload: unknown;
}

/**
 * Writes `input` as a bare payload, and checks those bytes as a worker will read them. Fails only with a
 * Refusal that has every issue, or with a RetryLaterError from the user's code.
 */
export function encodePayload(type: MessageType, input: unknown, limits: Limits): MaybeAsync<Encoded> {
  const { codec } = type.options;
  if (codec !== undefined)
    return andThen(runCodec(type, codec, input), (body) => checkBody(type, body, limits));
  const { text, issues } = write(type, input, limits);
  if (issues.length === 0) return checkBody(type, text, limits);
  return refuseWithAll(type, issues, () => checkBody(type, text, limits));
}

/** Checks bytes that hold a bare payload of `type`, as a worker will read them. */
export function checkBody(type: MessageType, body: Bytes, limits: Limits): MaybeAsync<Encoded> {
  checkSize(body, limits);
  return andThen(readPayload(type, body, limits), ({ value }) =>
    andThen(checkPayload(type, value), (payload) => ({ body, payload })),
  );
}

function write(type: MessageType, input: unknown, limits: Limits): ReturnType<typeof writeJson> {
  try {
    return writeJson(input, type.options.exact ?? [], limits.depth);
  } catch (thrown) {
    if (thrown instanceof Refusal) throw thrown;
    throw invalidPayload(type, [{ path: "", message: `Writing it as JSON threw: ${errorMessage(thrown)}` }]);
  }
}

function runCodec(type: MessageType, codec: Codec, input: unknown): MaybeAsync<Uint8Array> {
  const refuse = (thrown: unknown): MaybeAsync<never> => {
    if (isRetryLater(thrown)) throw thrown;
    const issue = { path: "", message: `The codec cannot write it: ${errorMessage(thrown)}` };
    // The schema's issues say it better: they have paths, and a codec's error may quote the value.
    return andThen(checkPayload(type, input), () => {
      throw invalidPayload(type, [issue]);
    });
  };
  // A copy, because an encoder may use its buffer again while this body waits for its batch.
  const copy = (bytes: unknown): MaybeAsync<Uint8Array> =>
    bytes instanceof Uint8Array ? Buffer.from(bytes) : refuse("encode must return a Buffer or Uint8Array.");
  let bytes: MaybeAsync<Uint8Array>;
  try {
    bytes = codec.encode(input);
  } catch (thrown) {
    return refuse(thrown);
  }
  return isThenable(bytes) ? bytes.then(copy, refuse) : copy(bytes);
}

/** Refuses with `issues`, and with those that `check` finds in other fields. */
function refuseWithAll(type: MessageType, issues: readonly Issue[], check: () => unknown): MaybeAsync<never> {
  const refuse = (outcome: unknown): never => {
    const paths = new Set(issues.map(({ path }) => path));
    const others = outcome instanceof Refusal ? outcome.issues.filter(({ path }) => !paths.has(path)) : [];
    throw invalidPayload(type, [...issues, ...others]);
  };
  let outcome: unknown;
  try {
    outcome = check();
  } catch (thrown) {
    outcome = thrown;
  }
  return isThenable(outcome) ? outcome.then(refuse, refuse) : refuse(outcome);
}
