import { isDeepStrictEqual } from "node:util";
import { errorMessage } from "../base/describe-error.js";
import { andThen, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import type { Warn } from "../base/warn-once.js";
import type { Codec, MessageType } from "../define/message.js";
import type { Issue } from "../records/letter.js";
import type { Bytes } from "../records/record.js";
import { checkSize, parseBody, readPayload } from "./body.js";
import { checkPayload, checkSchema, recover } from "./check-payload.js";
import { type AddedField, addedFields, varyingFields, withField } from "./defaults.js";
import { invalidPayload } from "./issues.js";
import { insertFields } from "./json-source.js";
import { patternOf, valueAt } from "./paths.js";
import { asksToWait, Refusal } from "./refusal.js";
import { remedyFor, withRemedy } from "./remedies.js";
import type { Limits } from "./settings.js";
import { type Change, writeJson, type Written } from "./write-json.js";

export interface Encoded {
  readonly body: Bytes;
  /** The payload that a worker will get from the body. */
  readonly payload: unknown;
}

/**
 * Writes `input` as a bare payload, and checks those bytes as a worker will read them. Fails only with a
 * Refusal that has every issue, or with the user's RetryLaterError or DeferError.
 */
export function encodePayload(
  type: MessageType,
  input: unknown,
  limits: Limits,
  warn?: Warn,
): MaybeAsync<Encoded> {
  const { codec } = type.options;
  const encoded = codec
    ? andThen(runCodec(type, codec, input), (body) => checkBody(type, body, limits))
    : encodeJson(type, input, limits, warn);
  return andThen(encoded, (first) => storeDefaults(type, input, first, limits, warn));
}

/** Checks bytes that hold a bare payload of `type`, as a worker will read them. */
export function checkBody(type: MessageType, body: Bytes, limits: Limits): MaybeAsync<Encoded> {
  checkSize(body, limits);
  return andThen(readPayload(type, body, limits), ({ value }) =>
    andThen(checkPayload(type, value), (payload) => ({ body, payload })),
  );
}

/**
 * Adds to the body each missing field whose default differs between validations, so that the key and every
 * attempt see the same value. `first` is the result of checking `input`.
 */
export function storeDefaults(
  type: MessageType,
  input: unknown,
  first: Encoded,
  limits: Limits,
  warn?: Warn,
): MaybeAsync<Encoded> {
  const added = addedFields(input, first.payload);
  if (added === undefined) return first;
  const validateAgain = (): MaybeAsync<unknown> =>
    andThen(checkBody(type, first.body, limits), (e) => e.payload);
  return andThen(varyingFields(type, added, first.body, validateAgain), (fields) => {
    if (fields.length === 0) return first;
    const checkWith: CheckWith = (some) =>
      recover<Encoded | undefined>(
        () =>
          andThen(bodyWith(type, input, first.body, some, limits), (body) => checkBody(type, body, limits)),
        () => undefined,
      );
    return andThen(checkWith(fields), (all) => {
      if (all && isDeepStrictEqual(all.payload, first.payload)) return all;
      return andThen(storeSome(first, fields, checkWith), ({ encoded, lost }) => {
        if (lost) warn?.(cannotStore(type, lost));
        return encoded;
      });
    });
  });
}

/** Checks the body with these fields added. Undefined if the schema refuses that. */
type CheckWith = (fields: readonly AddedField[]) => MaybeAsync<Encoded | undefined>;

/** Stores those of `fields` that the schema reads back unchanged. `lost` is one that still varies. */
function storeSome(
  first: Encoded,
  fields: readonly AddedField[],
  checkWith: CheckWith,
): MaybeAsync<{ encoded: Encoded; lost: AddedField | undefined }> {
  const holds = ({ payload }: Encoded, { keys, value }: AddedField): boolean =>
    isDeepStrictEqual(valueAt(payload, keys), value);
  // The elements of an array are tried together, so the cost is not quadratic in its length.
  const patterns = [...new Set(fields.map(({ keys }) => patternOf(keys)))];
  const addIfKept = (kept: AddedField[], pattern: string): MaybeAsync<AddedField[]> => {
    const tried = [...kept, ...fields.filter(({ keys }) => patternOf(keys) === pattern)];
    return andThen(checkWith(tried), (result) =>
      result && tried.every((field) => holds(result, field)) ? tried : kept,
    );
  };
  const storable = patterns.reduce<MaybeAsync<AddedField[]>>(
    (sofar, pattern) => andThen(sofar, (kept) => addIfKept(kept, pattern)),
    [],
  );
  const none = { encoded: first, lost: fields[0] };
  return andThen(storable, (kept) =>
    andThen(kept.length > 0 ? checkWith(kept) : undefined, (encoded) => {
      if (encoded === undefined) return none;
      const lost = fields.filter((field) => !holds(encoded, field));
      const rest = lost.reduce((all, { keys, value }) => withField(all, keys, value), encoded.payload);
      return isDeepStrictEqual(rest, first.payload) ? { encoded, lost: lost[0] } : none;
    }),
  );
}

function bodyWith(
  type: MessageType,
  input: unknown,
  body: Bytes,
  fields: readonly AddedField[],
  limits: Limits,
): MaybeAsync<Bytes> {
  const { codec } = type.options;
  if (codec)
    return runCodec(
      type,
      codec,
      fields.reduce((all, { keys, value }) => withField(all, keys, value), input),
    );
  // Inserted as text, so that the other numbers stay as they were written.
  const additions = fields.map(({ keys, value }) => ({
    keys,
    json: writeJson(value, [], limits.depth).text,
  }));
  return insertFields(parseBody(body, limits.depth).text, additions);
}

function cannotStore(type: MessageType, { keys }: AddedField): string {
  return (
    `The schema of ${type.name} (${type.site}) gives "${patternOf(keys)}" a new default on every validation, and send ` +
    "cannot store it, because the schema does not read it back as the same value. Each attempt will see " +
    "another value. Pass the field to send, or have the schema accept its own output as JSON."
  );
}

function encodeJson(type: MessageType, input: unknown, limits: Limits, warn?: Warn): MaybeAsync<Encoded> {
  const { text, issues, changes } = write(type, input, limits);
  const check = (): MaybeAsync<Encoded> => checkBody(type, text, limits);
  if (issues.length > 0) return refuseWithAll(type, issues, check);
  return andThen(
    recover(check, (refusal) => explainRefusal(type, input, refusal, limits)),
    (encoded) =>
      warn && changes.length > 0
        ? andThen(warnIfChanged(type, input, encoded, changes, warn), () => encoded)
        : encoded,
  );
}

/** Adds a remedy to each issue that the input has only after it has been through JSON. */
function explainRefusal(
  type: MessageType,
  input: unknown,
  refusal: Refusal,
  limits: Limits,
): MaybeAsync<never> {
  const { changes } = writeJson(input, type.options.exact ?? [], limits.depth, "thorough");
  if (refusal.reason !== "invalid" || changes.length === 0) throw refusal;
  const ownIssues = recover<readonly Issue[]>(
    () => andThen(checkSchema(type, input), () => []),
    ({ issues }) => issues,
  );
  return andThen(ownIssues, (own) => {
    const issues = refusal.issues.map((issue) =>
      own.some(({ path }) => path === issue.path) ? issue : withRemedy(type, issue, changes),
    );
    throw issues.every((issue, at) => issue === refusal.issues[at]) ? refusal : invalidPayload(type, issues);
  });
}

/** For each type, the fields that `warnIfChanged` has already checked, each with its warning if it has one. */
const inspected = new WeakMap<MessageType, Map<string, string | undefined>>();
const MAX_INSPECTED = 100;

/** A union or a fallback may accept the JSON form of a Date or a bigint, and so deliver another value. */
function warnIfChanged(
  type: MessageType,
  input: unknown,
  { payload }: Encoded,
  changes: readonly Change[],
  warn: Warn,
): MaybeAsync<void> {
  const known = inspected.get(type) ?? new Map<string, string | undefined>();
  inspected.set(type, known);
  const suspects = changes.filter(({ keys, kind }) => {
    return (
      (kind === "Date" || kind === "bigint") &&
      !isDeepStrictEqual(valueAt(input, keys), valueAt(payload, keys))
    );
  });
  const report = (): void => {
    for (const { keys } of suspects) {
      const warning = known.get(patternOf(keys));
      if (warning !== undefined) warn(warning);
    }
  };
  if (known.size >= MAX_INSPECTED || suspects.every(({ keys }) => known.has(patternOf(keys)))) {
    report();
    return;
  }
  return andThen(
    recover(
      () => checkSchema(type, input),
      () => payload,
    ),
    (direct) => {
      for (const { keys, kind } of suspects) {
        const path = patternOf(keys);
        const warning =
          `The ${kind} at "${path}" of ${type.name} (${type.site}) reaches its steps as another value. ` +
          `${remedyFor(type, kind)}.`;
        known.set(
          path,
          isDeepStrictEqual(valueAt(direct, keys), valueAt(payload, keys)) ? undefined : warning,
        );
      }
      report();
    },
  );
}

function write(type: MessageType, input: unknown, limits: Limits): Written {
  try {
    return writeJson(input, type.options.exact ?? [], limits.depth);
  } catch (thrown) {
    if (thrown instanceof Refusal) throw thrown;
    throw invalidPayload(type, [{ path: "", message: `Writing it as JSON threw: ${errorMessage(thrown)}` }]);
  }
}

function runCodec(type: MessageType, codec: Codec, input: unknown): MaybeAsync<Uint8Array> {
  const refuse = (thrown: unknown): MaybeAsync<never> => {
    if (asksToWait(thrown)) throw thrown;
    const issue = { path: "", message: `The codec cannot write it: ${errorMessage(thrown)}` };
    // Prefer the schema's issues: they have paths, and a codec's error may quote the value.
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
