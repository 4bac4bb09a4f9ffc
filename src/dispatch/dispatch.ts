import { isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { Refusal } from "../decode/refusal.js";
import type { CompiledGroup } from "../rules/group.js";
import { accept } from "./accept.js";
import { conclude, type Outcome, refused } from "./outcome.js";
import type { Route, RuleSteps, Step } from "../registry/route.js";
import type { Run } from "./run.js";
import { offer } from "./step.js";

/**
 * The way of a message, from a record to an outcome. It knows no broker and never fails. It makes a promise
 * only if user code does, since each one costs about as much as the Map lookup and the chain together.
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
  run.ledger.fail(null, error, run.registry.settings.retry, false);
  return conclude(run, false);
}

/** The chain, then listeners and rules. */
function runSteps(run: Run, route: Route): MaybeAsync<Outcome> {
  const taken = askChain(run, handlersToAsk(run, route), 0);
  if (route.beside.length > 0) return runBeside(run, route, taken);
  return typeof taken === "boolean" ? conclude(run, taken) : taken.then((answer) => conclude(run, answer));
}

/** Whether a handler took the message. */
function askChain(run: Run, chain: readonly Step[], from: number): MaybeAsync<boolean> {
  for (let at = from, handler = chain[at]; handler; handler = chain[++at]) {
    const answer = offer(run, handler);
    if (answer === false) continue;
    return answer === true || at === chain.length - 1 ? answer : askRest(run, chain, at + 1, answer);
  }
  return false;
}

function askRest(
  run: Run,
  chain: readonly Step[],
  from: number,
  answer: PromiseLike<boolean>,
): PromiseLike<boolean> {
  return answer.then((taken) => taken || askChain(run, chain, from));
}

async function runBeside(run: Run, route: Route, chain: MaybeAsync<boolean>): Promise<Outcome> {
  const taken = typeof chain === "boolean" ? chain : await chain;
  for (const entry of route.beside) {
    for (const step of entry.kind === "rules" ? rulesOrNone(run, entry) : [entry]) {
      const answer = offer(run, step);
      if (typeof answer !== "boolean") await answer;
    }
  }
  return conclude(run, taken);
}

/** A message stays with the handler that took it. A replay remembers only one that completed. */
export function handlersToAsk({ ledger }: Run, { chain }: Route): readonly Step[] {
  if (ledger.fresh) return chain;
  const owner = chain.find(({ name }) => ledger.isFinished(name) || ledger.isTaken(name));
  return owner ? [owner] : chain;
}

export function rulesToRun({ ledger, payload, route }: Run, { group, steps }: RuleSteps): Step[] {
  // Under "first" a message gets one rule, even if a reload has since put another before it.
  if (group.match === "first" && !ledger.fresh) {
    const finished = [...ledger.completed, ...ledger.givenUp().map(({ step }) => step ?? "")];
    // By its name, since the rule may be gone by now; but another step's name may begin the same way.
    const isOwn = (step: string): boolean =>
      step.startsWith(`${group.name}/`) && !isElsewhere(step, group, route);
    if (finished.some(isOwn)) return [];
  }
  return group
    .matching(payload)
    .map((rule) => steps.get(rule))
    .filter((step) => step !== undefined);
}

/** A group that cannot be matched, as when a `$regex` runs out of time, must not stop the other steps. */
function rulesOrNone(run: Run, rules: RuleSteps): Step[] {
  try {
    return rulesToRun(run, rules);
  } catch (cause) {
    const error = new Error(`The rule group "${rules.group.name}" could not be matched`, { cause });
    run.ledger.fail(null, error, run.registry.settings.retry, false);
    return [];
  }
}

function isElsewhere(step: string, group: CompiledGroup, route: Route | undefined): boolean {
  return [...(route?.chain ?? []), ...(route?.beside ?? [])].some((entry) =>
    entry.kind === "rules"
      ? entry.group !== group &&
        step.startsWith(`${entry.group.name}/`) &&
        entry.group.rules.some((rule) => rule.step === step)
      : entry.name === step,
  );
}
