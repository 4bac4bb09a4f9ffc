import { checkBody } from "../decode/encode.js";
import type { Limits } from "../decode/settings.js";
import { dispatch } from "../dispatch/dispatch.js";
import type { Addressed } from "../sending/pending-sends.js";
import type { Registry } from "../registry/registry.js";
import { type Arrival, Run, type DispatchDeps } from "../dispatch/run.js";
import type { Issue, Reason } from "../records/letter.js";
import { headersAsText, toText } from "../records/record.js";

/** A message that a step sent with `ctx.send`, and that would have been published. */
export interface SentMessage {
  readonly type: string;
  /** What its reader would get, after the schema. */
  readonly payload: unknown;
  readonly id: string;
  readonly queue: string;
  readonly key: string | null;
  readonly headers: Readonly<Record<string, string>>;
  readonly delay: number;
}

/** What became of one attempt at a message. */
export interface Delivery {
  readonly outcome: "done" | "retry" | "dead";
  /** Why it is dead, or why it is done though a setting ignored it; else null. */
  readonly reason: Reason | null;
  /** The steps that ran in this attempt, in order, whether or not they succeeded. */
  readonly ran: readonly string[];
  /** The steps that have succeeded, in this attempt or an earlier one. */
  readonly completed: readonly string[];
  /** What the steps that succeeded in this attempt sent. */
  readonly sent: readonly SentMessage[];
  /** What went wrong in this attempt, or made the message dead. `step` is null for what is no step's. */
  readonly errors: readonly {
    readonly step: string | null;
    readonly name: string;
    readonly message: string;
    readonly stack: string;
  }[];
  /** What is wrong with an `invalid` payload. */
  readonly issues: readonly Issue[];
  /** Milliseconds that a worker would wait before the retry; null for the other outcomes. */
  readonly delay: number | null;
  /** Makes the next attempt at once. Rejects unless the outcome is "retry". */
  retry(): Promise<Delivery>;
  /** Does what `dlq replay` would. Rejects unless the outcome is "dead". */
  replay(): Promise<Delivery>;
}

type Worker = Pick<DispatchDeps, "log" | "services" | "watchdog">;

export async function deliver(
  registry: Registry,
  worker: Worker,
  queue: string,
  arrival: Arrival,
): Promise<Delivery> {
  const ran: string[] = [];
  const sent: SentMessage[] = [];
  const deps: DispatchDeps = {
    ...worker,
    async publish(messages) {
      sent.push(...(await Promise.all(messages.map((each) => asRead(each, registry.settings.limits)))));
    },
    observeStep(step, _ctx, perform) {
      ran.push(step.name);
      return perform();
    },
  };
  const run = new Run(registry, deps, queue, arrival);
  const outcome = await dispatch(run);

  const { completed, newFailures } = run.ledger;
  const fatal = outcome.kind === "dead" ? [outcome, ...outcome.failures] : [];
  const errors = new Map([...fatal, ...newFailures].map(({ step, error }) => [step, { step, ...error }]));
  const wrongOutcome = (method: string, needed: string): Error =>
    new Error(`${method}() needs the outcome "${needed}", but this one is "${outcome.kind}".`);
  return {
    outcome: outcome.kind,
    reason:
      outcome.kind === "dead" ? outcome.reason : outcome.kind === "done" ? (outcome.ignored ?? null) : null,
    ran,
    completed,
    sent,
    errors: [...errors.values()],
    issues: outcome.kind === "dead" ? outcome.issues : [],
    delay: outcome.kind === "retry" ? outcome.delay : null,
    async retry() {
      if (outcome.kind !== "retry") throw wrongOutcome("retry", "retry");
      return deliver(registry, worker, queue, { ...arrival, progress: outcome.progress });
    },
    async replay() {
      if (outcome.kind !== "dead") throw wrongOutcome("replay", "dead");
      const replay = { replays: (arrival.record.replay?.replays ?? 0) + 1, completed };
      const record = { ...arrival.record, id: run.id, replay };
      return deliver(registry, worker, queue, { ...arrival, record, progress: undefined });
    },
  };
}

async function asRead({ queue, type, record }: Addressed, limits: Limits): Promise<SentMessage> {
  const { payload } = await checkBody(type, record.body ?? "null", limits);
  return {
    type: type.name,
    payload,
    id: record.id ?? "",
    queue,
    key: record.key === null ? null : toText(record.key),
    headers: headersAsText(record.headers),
    delay: record.delay ?? 0,
  };
}
