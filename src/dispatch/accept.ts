import { errorMessage } from "../base/describe-error.js";
import { andThen, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { checkDecoded, checkSchema } from "../decode/check-payload.js";
import type { Decoded } from "../decode/decoder.js";
import { asksToWait, listIssues, Refusal } from "../decode/refusal.js";
import type { ConversionDefinition } from "../define/checks.js";
import { type Objection, objections } from "../define/spec.js";
import type { Route } from "../registry/route.js";
import type { Run } from "./run.js";

/**
 * Takes a record as far as its steps: envelope, Map lookup, JSON, repair, schema, conversions, validators.
 * It fills in the run as it goes. A Refusal means that the message is dead; any other throw is retried.
 */
export function accept(run: Run): MaybeAsync<Route> {
  const decoded = run.registry.decoder.decode(run.record, run.queue);
  return isThenable(decoded) ? decoded.then((found) => check(run, found)) : check(run, decoded);
}

function check(run: Run, decoded: Decoded): MaybeAsync<Route> {
  const { type, value, id } = decoded;
  const route = run.registry.route(type);
  run.wireRoute = route;
  run.wireValue = value;
  run.wireId = id;
  const payload = checkDecoded(decoded);
  return isThenable(payload)
    ? payload.then((valid) => follow(run, route, valid))
    : follow(run, route, payload);
}

function follow(run: Run, route: Route, payload: unknown): MaybeAsync<Route> {
  run.route = route;
  run.payload = payload;
  const valid = route.validators.length === 0 || isPastValidation(run, route) ? route : validate(run, route);
  const { conversion } = route;
  return conversion ? andThen(valid, () => convert(run, route, conversion)) : valid;
}

async function convert(run: Run, from: Route, { to, convert: fn }: ConversionDefinition): Promise<Route> {
  const conversion = `The conversion from ${from.type.name} to ${to.name}`;
  let payload: unknown;
  try {
    run.converted = await fn(run.payload, run.enter());
    payload = await checkSchema(to, run.converted);
  } catch (error) {
    if (asksToWait(error)) throw error;
    if (error instanceof Refusal) {
      const { issues } = error;
      throw new Refusal("invalid", `${conversion} gave an invalid payload: ${listIssues(issues)}`, {
        issues,
      });
    }
    const message = `${conversion} threw: ${errorMessage(error)}`;
    throw new Refusal("invalid", message, { issues: [{ path: "", message }] });
  }
  for (const token of run.values?.keys() ?? []) if (token.kind === "computed") run.values?.delete(token);
  return follow(run, run.registry.route(to), payload);
}

/**
 * A validator may read state that the message's own handler has changed, as in "the order is not paid yet".
 * Running it again would turn the retry of a listener into an invalid message.
 */
function isPastValidation({ ledger, registry, record, arrival }: Run, route: Route): boolean {
  if (ledger.fresh) return false;
  const { replay } = record;
  const isEdited = replay?.originalBody !== undefined || replay?.originalBodyBase64 !== undefined;
  const hasReachedSteps = arrival.progress?.failures.some(({ step }) => step !== null) === true;
  if (isEdited && replay.validated !== true && !hasReachedSteps) return false;
  let last = route;
  while (last.conversion) last = registry.route(last.conversion.to);
  const { completed } = ledger;
  return last.chain.length === 0
    ? completed.length > 0
    : last.chain.some(({ name }) => completed.includes(name));
}

function validate(run: Run, route: Route): MaybeAsync<Route> {
  const ctx = run.enter();
  const verdicts: MaybeAsync<readonly Objection[]>[] = [];
  for (const spec of route.validators) {
    try {
      verdicts.push(objections(spec, run.payload, ctx));
    } catch (error) {
      // As a rejection, so that the specs already under way are still waited for.
      // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- user code throws anything
      verdicts.push(Promise.reject(error));
    }
  }
  return andThen(allEnded(verdicts), (lists) => {
    if (lists.every((list) => list.length === 0)) return route;
    const issues = lists.flat().map(({ path, description }) => ({ path, message: description }));
    throw new Refusal("invalid", `${route.type.name} failed validation: ${listIssues(issues)}`, { issues });
  });
}

/** Like `Promise.all`, but sync if it can be, and nothing is left running when it rejects. */
function allEnded<T>(results: readonly MaybeAsync<T>[]): MaybeAsync<readonly T[]> {
  const ready = results.filter((result): result is T => !isThenable(result));
  if (ready.length === results.length) return ready;
  const promises = results.map((result) => Promise.resolve(result));
  return Promise.allSettled(promises)
    .then(() => Promise.all(promises))
    .catch((error: unknown) => {
      // A Refusal from a spec is about some other payload, as one that it tried to send.
      throw error instanceof Refusal ? new Error("A validator threw", { cause: error }) : error;
    });
}
