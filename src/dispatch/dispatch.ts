import { isThenable } from "../base/maybe-async.js";
import { Refusal } from "../decode/refusal.js";
import type { CompiledGroup } from "../rules/group.js";
import { accept } from "./accept.js";
import { conclude, type Outcome, refused } from "./outcome.js";
import type { Route, RuleSteps, Step } from "./route.js";
import type { Run } from "./run.js";
import { offer } from "./step.js";

/**
 * The way of a message, from a record to an outcome. It knows no broker and never rejects. It awaits only
 * what really is a promise, since each `await` costs about as much as the Map lookup and the chain together.
 */
export async function dispatch(run: Run): Promise<Outcome> {
  let taken = false;
  try {
    const accepted = accept(run);
    const route = isThenable(accepted) ? await run.watch(accepted) : accepted;

    for (const handler of handlersToAsk(run, route)) {
      const answer = offer(run, handler);
      taken = typeof answer === "boolean" ? answer : await answer;
      if (taken) break;
    }

    for (const entry of route.beside) {
      for (const step of entry.kind === "rules" ? rulesOrNone(run, entry) : [entry]) {
        const answer = offer(run, step);
        if (typeof answer !== "boolean") await answer;
      }
    }
  } catch (error) {
    if (error instanceof Refusal && !run.aborted) return refused(run, error);
    run.ledger.fail(null, error, run.registry.settings.retry, false);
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
  return group.matching(payload).flatMap((rule) => steps.get(rule) ?? []);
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
