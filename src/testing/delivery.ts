import { checkBody } from "../decode/encode.js";
import type { Limits } from "../decode/settings.js";
import { dispatch } from "../dispatch/dispatch.js";
import type { Addressed } from "../sending/pending-sends.js";
import type { Registry } from "../registry/registry.js";
import { Batches } from "../dispatch/batches.js";
import type { DispatchDeps, TransactionWork } from "../dispatch/deps.js";
import { type Arrival, Run } from "../dispatch/run.js";
import type { Progress } from "../records/progress.js";
import type { Issue, Reason } from "../records/letter.js";
import { headersAsText, type OutgoingRecord, toText } from "../records/record.js";

/** A message that a step sent with `ctx.send`, and that would have been published. */
export interface SentMessage {
  readonly type: string;
  /** The payload that its handler would receive, after validation. */
  readonly payload: unknown;
  readonly id: string;
  readonly queue: string;
  readonly key: string | null;
  readonly headers: Readonly<Record<string, string>>;
  readonly delay: number;
}

/** The result of one attempt to handle a message. */
export interface Delivery {
  readonly outcome: "done" | "retry" | "dead";
  /** Why the message became a dead letter, or was ignored because of a setting. Otherwise null. */
  readonly reason: Reason | null;
  /** The steps that ran in this attempt, in order, whether or not they succeeded. */
  readonly ran: readonly string[];
  /** The steps that have succeeded, in this attempt or an earlier one. */
  readonly completed: readonly string[];
  /** The messages sent by the steps that succeeded in this attempt. */
  readonly sent: readonly SentMessage[];
  /**
   * The errors of this attempt, or those that made it a dead letter. `step` is null for an error outside any
   * step.
   */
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

/** What each attempt has run and sent so far. */
const journals = new WeakMap<Run, { readonly ran: Set<string>; readonly sent: SentMessage[] }>();

/** The ids of `unique` sends, as a store remembers them. */
export class UniqueIds {
  readonly #expiries = new Map<string, number>();

  /** Returns false for a duplicate. Otherwise it remembers the id of a record that has `unique`. */
  admit(queue: string, { type, id, unique }: Pick<OutgoingRecord, "type" | "id" | "unique">): boolean {
    if (unique === undefined) return true;
    const name = JSON.stringify([queue, type, id]);
    if (Date.now() < (this.#expiries.get(name) ?? 0)) return false;
    this.#expiries.set(name, Date.now() + unique);
    return true;
  }
}

/**
 * The dispatcher's dependencies with no broker. Nothing is throttled, batches do not wait to fill, and marks are
 * in memory.
 */
export function harnessDeps(
  base: Pick<DispatchDeps, "log" | "services" | "watchdog">,
  uniqueIds: UniqueIds,
): DispatchDeps {
  const publish: Publish = async (messages, run) => {
    const read = await Promise.all(messages.map((each) => asRead(each, run.registry.settings.limits)));
    const isNew = messages.map(({ queue, record }) => uniqueIds.admit(queue, record));
    journals.get(run)?.sent.push(...read.filter((_, at) => isNew[at]));
  };
  const marks = new Set<string>();
  const batches = new Batches();
  batches.stopWaiting();
  return {
    ...base,
    batches,
    publish,
    transactions: { run: (work) => transact(work, marks, publish) },
    observe(step, runs) {
      if (!step.transaction) for (const run of runs) journals.get(run)?.ran.add(step.name);
      return undefined;
    },
  };
}

type Publish = (messages: readonly Addressed[], run: Run) => Promise<void>;

async function transact(
  { database, step, runs, body }: TransactionWork,
  marks: Set<string>,
  publish: Publish,
): Promise<void> {
  const unmarked = new Map<string, Run>();
  for (const run of runs) {
    const mark = JSON.stringify([run.queue, step.name, run.route?.type.name, run.id]);
    if (!marks.has(mark) && !unmarked.has(mark)) unmarked.set(mark, run);
  }
  const [first] = unmarked.values();
  if (!first) return;
  for (const [mark, run] of unmarked) {
    marks.add(mark);
    journals.get(run)?.ran.add(step.name);
  }
  try {
    // A test that cannot import the token creates one with the same name, so match by name. Otherwise that test
    // would reach the real database.
    const { provided } = first.registry;
    const value = await first.deps.services.get(provided.standInFor(database), step.timeout, provided);
    for (const [run, messages] of await body(value, [...unmarked.values()])) await publish(messages, run);
  } catch (error) {
    for (const mark of unmarked.keys()) marks.delete(mark);
    throw error;
  }
}

/** The harness does not wait, so the time that a worker would have waited is added to each step's deferral. */
function after(delay: number, progress: Progress): Progress {
  const failures = progress.failures.map((step) =>
    step.deferringSince === undefined ? step : { ...step, deferringSince: step.deferringSince - delay },
  );
  return { ...progress, failures };
}

export async function deliver(
  registry: Registry,
  deps: DispatchDeps,
  queue: string,
  arrival: Arrival,
): Promise<Delivery> {
  const run = new Run(registry, deps, queue, arrival);
  const [ran, sent] = [new Set<string>(), [] as SentMessage[]];
  journals.set(run, { ran, sent });
  const outcome = await dispatch(run);

  const { completed, newFailures } = run.ledger;
  const fatal = outcome.kind === "dead" ? [outcome, ...outcome.failures] : [];
  const errors = new Map([...fatal, ...newFailures].map(({ step, error }) => [step, { step, ...error }]));
  return {
    outcome: outcome.kind,
    reason:
      outcome.kind === "dead" ? outcome.reason : outcome.kind === "done" ? (outcome.ignored ?? null) : null,
    ran: [...ran],
    completed,
    sent,
    errors: [...errors.values()],
    issues: outcome.kind === "dead" ? outcome.issues : [],
    delay: outcome.kind === "retry" ? outcome.delay : null,
    async retry() {
      if (outcome.kind !== "retry") throw wrongOutcome("retry", "retry", outcome.kind);
      return deliver(registry, deps, queue, { ...arrival, progress: after(outcome.delay, outcome.progress) });
    },
    async replay() {
      if (outcome.kind !== "dead") throw wrongOutcome("replay", "dead", outcome.kind);
      const replay = { replays: (arrival.record.replay?.replays ?? 0) + 1, completed };
      const record = { ...arrival.record, id: run.id, replay };
      return deliver(registry, deps, queue, { ...arrival, record, progress: undefined });
    },
  };
}

/** The result for a duplicate that `unique` drops: no step runs. */
export function dropped(): Delivery {
  return {
    outcome: "done",
    reason: null,
    ran: [],
    completed: [],
    sent: [],
    errors: [],
    issues: [],
    delay: null,
    retry: () => Promise.reject(wrongOutcome("retry", "retry", "done")),
    replay: () => Promise.reject(wrongOutcome("replay", "dead", "done")),
  };
}

function wrongOutcome(method: string, needed: string, actual: string): Error {
  return new Error(`${method}() needs the outcome "${needed}", but this one is "${actual}".`);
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
