import { errorMessage } from "../base/describe-error.js";
import { Refusal } from "../decode/refusal.js";
import { isSpec, objections } from "../define/spec.js";
import { accept } from "./accept.js";
import { failOutsideSteps, handlersToAsk, rulesToRun } from "./dispatch.js";
import { conclude, type Outcome, refused } from "./outcome.js";
import type { Route, RuleSteps, Step } from "../registry/route.js";
import type { Run } from "./run.js";

export interface StepPreview {
  readonly step: string;
  readonly kind: Step["kind"];
  readonly runs: boolean;
  /** Why it would not run. */
  readonly why?: string;
  /** For a step that would run: the throttle that it would wait for, its batch size, and its database. */
  readonly throttle?: string;
  readonly batch?: number;
  readonly transaction?: string;
}

export interface Preview {
  /** What would become of the message if every `handle` succeeded. "retry" means that a check threw. */
  readonly outcome: Outcome;
  readonly steps: readonly StepPreview[];
}

/**
 * Decodes, validates and routes as `dispatch` does, and calls no `handle` and no middleware. With
 * `everyRule` it also lists the rules that do not match, which costs a test of each.
 */
export async function preview(run: Run, everyRule = false): Promise<Preview> {
  const steps: StepPreview[] = [];
  let taken = false;
  try {
    const route = await run.watch(Promise.resolve(accept(run)));
    taken = await previewChain(run, route, steps);
    for (const entry of route.beside) {
      if (entry.kind !== "rules") steps.push((await ask(run, entry)).preview);
      else for (const rule of previewRules(run, entry, everyRule)) steps.push(rule);
    }
  } catch (error) {
    if (error instanceof Refusal) return { outcome: refused(run, error), steps };
    failOutsideSteps(run, error);
  }
  return { outcome: conclude(run, taken), steps };
}

async function previewChain(run: Run, route: Route, steps: StepPreview[]): Promise<boolean> {
  const toAsk = handlersToAsk(run, route);
  let last = toAsk.length < route.chain.length ? toAsk[0] : undefined;
  for (const handler of route.chain) {
    if (last && last !== handler) {
      steps.push(skipped(handler, `the chain ends at "${last.name}"`));
      continue;
    }
    const answer = await ask(run, handler);
    steps.push(answer.preview);
    if (!answer.declined) last = handler;
  }
  return last !== undefined;
}

async function ask(run: Run, step: Step): Promise<{ preview: StepPreview; declined: boolean }> {
  if (run.ledger.isFinished(step.name)) return { preview: skipped(step, COMPLETED), declined: false };
  if (run.ledger.isTaken(step.name)) return { preview: running(step), declined: false };
  try {
    const why = await run.watch(whyNot(run, step));
    if (why !== undefined) return { preview: skipped(step, why), declined: true };
    return { preview: running(step), declined: false };
  } catch (error) {
    run.ledger.record(step, { kind: "failed", error }, false);
    return { preview: skipped(step, `canHandle threw: ${errorMessage(error)}`), declined: false };
  }
}

async function whyNot(run: Run, step: Step): Promise<string | undefined> {
  const { canHandle } = step.definition;
  const ctx = run.enter(step);
  if (!canHandle) return undefined;
  if (!isSpec(canHandle)) return (await canHandle(run.payload, ctx)) ? undefined : "canHandle said no";
  const parts = await objections(canHandle, run.payload, ctx);
  if (parts.length === 0) return undefined;
  return parts.map((part) => part.explain?.(run.payload) ?? `"${part.description}" said no`).join("; ");
}

function previewRules(run: Run, rules: RuleSteps, everyRule: boolean): StepPreview[] {
  const due = rulesToRun(run, rules).filter(({ name }) => !run.ledger.isFinished(name));
  if (!everyRule) return due.map(running);
  const byName = new Map(due.map((step) => [step.name, step]));
  return rules.group.explain(run.payload).map(({ rule: { step }, why = COMPLETED }) => {
    const found = byName.get(step);
    return found ? running(found) : { step, kind: "rule", runs: false, why };
  });
}

function running({ name, kind, throttle, batch, transaction }: Step): StepPreview {
  return {
    step: name,
    kind,
    runs: true,
    ...(throttle && { throttle: throttle.name }),
    ...(batch && { batch: batch.size }),
    ...(transaction && { transaction: transaction.name }),
  };
}

const COMPLETED = "it has completed already";

function skipped(step: Step, why: string): StepPreview {
  return { step: step.name, kind: step.kind, runs: false, why };
}
