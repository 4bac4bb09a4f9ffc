import { inOwnContext } from "../base/async-context.js";
import { isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { warnOnce } from "../base/warn-once.js";
import { Refusal } from "../decode/refusal.js";
import type { Route, RuleSteps, Step } from "../registry/route.js";
import type { CompiledGroup } from "../rules/group.js";
import { accept } from "./accept.js";
import { DECLINED, resultOfError, type StepResult } from "./ledger.js";
import { conclude, type Outcome, refused } from "./outcome.js";
import type { Run } from "./run.js";
import { offer } from "./step.js";

/**
 * The path of a message, from a record to an outcome. It knows no broker and never throws. It creates a
 * promise only if user code does, since each one costs about as much as the Map lookup and the chain
 * together.
 */
export function dispatch(run: Run): MaybeAsync<Outcome> {
  let accepted: MaybeAsync<Route>;
  try {
    accepted = accept(run);
  } catch (error) {
    return notAccepted(run, error);
  }
  if (!isThenable(accepted)) return runSteps(run, accepted);
  return run.watch(accepted).then(
    (route) => runSteps(run, route),
    (error: unknown) => notAccepted(run, error),
  );
}

function notAccepted(run: Run, error: unknown): Outcome {
  if (error instanceof Refusal && !run.aborted) return refused(run, error);
  failOutsideSteps(run, error);
  return conclude(run, false);
}

/** Records an error from user code outside a step, such as a validator. */
export function failOutsideSteps({ ledger, registry, aborted }: Run, error: unknown): void {
  const subject = { name: null, retry: registry.settings.retry };
  if (!aborted) ledger.record(subject, resultOfError(ledger, subject, error), false);
}

function runSteps(run: Run, route: Route): MaybeAsync<Outcome> {
  if (run.record.key === null && route.type.options.key !== undefined) warnOfMissingKey(run, route);
  if (route.beside.length > 0) return runWithListeners(run, route);
  const result = askChain(run, handlersToAsk(run, route), 0);
  return isThenable(result) ? result.then((ended) => finish(run, route, ended)) : finish(run, route, result);
}

/** The result of the handler that took the message, or undefined if none did. */
function askChain(run: Run, chain: readonly Step[], from: number): MaybeAsync<StepResult | undefined> {
  for (let at = from, handler = chain[at]; handler; handler = chain[++at]) {
    const result = offer(run, handler);
    if (result === DECLINED) continue;
    if (at === chain.length - 1 || !isThenable(result)) return result;
    const next = at + 1;
    return result.then((ended) => (ended.kind === "declined" ? askChain(run, chain, next) : ended));
  }
  return undefined;
}

/** The chain, then listeners and rules, each in a scope of its own. */
async function runWithListeners(run: Run, route: Route): Promise<Outcome> {
  // Rules are matched first, so that a step which changes the payload cannot decide whether they run.
  const steps = route.beside.flatMap((entry) => (entry.kind === "rules" ? rulesOrNone(run, entry) : entry));
  const asked = inOwnContext(() => askChain(run, handlersToAsk(run, route), 0));
  const chain = isThenable(asked) ? await asked : asked;
  for (const step of steps) {
    const result = inOwnContext(() => offer(run, step));
    if (isThenable(result)) await result;
  }
  return finish(run, route, chain);
}

function finish(run: Run, route: Route, chain: StepResult | undefined): MaybeAsync<Outcome> {
  const { waits, delay } = run.ledger;
  // A message that goes back to the queue for one step waits there for the others too.
  if (waits?.size && delay === undefined && !run.aborted && run.slot.canPark) return park(run, route, chain);
  return conclude(run, chain !== undefined && chain.kind !== "declined");
}

/**
 * Releases the slot and waits until a breaker or a throttle wakes a step, then offers the message to that
 * step again.
 */
async function park(run: Run, route: Route, chain: StepResult | undefined): Promise<Outcome> {
  const waiting = [...(run.ledger.waits ?? [])].flatMap(([step, { ticket }]) =>
    ticket ? { step, ticket } : [],
  );
  const woken = new Promise<void>((resolve) => {
    run.onAbort = resolve;
    for (const { ticket } of waiting) ticket.list.sleep(ticket, resolve);
  });
  await run.slot.park("admission", woken);

  const step = waiting.find(({ ticket }) => ticket.isAwake)?.step;
  for (const other of waiting) if (other.step !== step) other.ticket.list.passOver(other.ticket);
  if (!step) return finish(run, route, chain);
  const at = route.chain.indexOf(step);
  if (at >= 0) return finish(run, route, await inOwnContext(() => askChain(run, route.chain, at)));
  await inOwnContext(() => offer(run, step));
  return finish(run, route, chain);
}

/** A message stays with the handler that took it. A replay remembers only one that completed. */
export function handlersToAsk({ ledger }: Run, { chain }: Route): readonly Step[] {
  if (ledger.fresh) return chain;
  const owner = chain.find(({ name }) => ledger.isFinished(name) || ledger.isTaken(name));
  return owner ? [owner] : chain;
}

/** The rules of a group that match, and those that took the message before, whether or not they still match. */
export function rulesToRun(
  { deps, ledger, payload, route }: Run,
  { group, steps, byName }: RuleSteps,
): Step[] {
  const taken = ledger.fresh ? [] : ledger.taken.flatMap((name) => byName.get(name) ?? []);
  // Under "first" a message gets one rule, even if a reload has since put another before it.
  if (group.match === "first" && !ledger.fresh) {
    if (taken.length > 0) return taken;
    const finished = [...ledger.completed, ...ledger.givenUp().map(({ step }) => step ?? "")];
    // Match by name, since the rule may have been removed. Another step's name may have the same prefix.
    const isOwn = (step: string): boolean =>
      step.startsWith(`${group.name}/`) && !isElsewhere(step, group, route);
    if (finished.some(isOwn)) return [];
  }
  const matching = group.matching(payload, warnOnce(deps.log)).flatMap((rule) => steps.get(rule) ?? []);
  return taken.length === 0 ? matching : [...new Set([...taken, ...matching])];
}

/** A group that cannot be matched, as when a `$regex` runs out of time, must not stop the other steps. */
function rulesOrNone(run: Run, rules: RuleSteps): Step[] {
  try {
    return rulesToRun(run, rules);
  } catch (cause) {
    failOutsideSteps(run, new Error(`The rule group "${rules.group.name}" could not be matched`, { cause }));
    return [];
  }
}

function isElsewhere(step: string, group: CompiledGroup, route: Route | undefined): boolean {
  return [...(route?.chain ?? []), ...(route?.beside ?? [])].some((entry) =>
    entry.kind === "rules" ? entry.group !== group && entry.byName.has(step) : entry.name === step,
  );
}

const queuesWarnedOf = new WeakMap<Route, Set<string>>();

/** Only `send` calls a type's `key` function, so another producer's records may silently be in no order. */
function warnOfMissingKey({ record, payload, queue, deps }: Run, route: Route): void {
  const warned = queuesWarnedOf.get(route) ?? new Set();
  // A record with both a type and an id comes from `send`, whose caller chose to give it no key.
  if (warned.has(queue) || (record.type !== undefined && record.id !== undefined)) return;
  const { name, options } = route.type;
  try {
    if ((options.key?.(payload) ?? null) === null) return;
  } catch {
    return;
  }
  queuesWarnedOf.set(route, warned.add(queue));
  warnOnce(deps.log)(
    `A record of the type ${name} in the queue "${queue}" has no key, so it is handled in no particular order. ` +
      "Only send calls the type's key function. Use send, or have the producer set the record's key.",
  );
}
