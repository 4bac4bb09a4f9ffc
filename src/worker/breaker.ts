import type { Logger } from "pino";
import { isPermanent } from "../define/errors.js";
import type { StepBreaker } from "../dispatch/deps.js";
import type { StepResult } from "../dispatch/ledger.js";
import type { Run } from "../dispatch/run.js";
import { type Ticket, type Wait, WaitList } from "../dispatch/waiting.js";
import type { Registry } from "../registry/registry.js";
import { allSteps, type Step } from "../registry/route.js";

/**
 * A circuit breaker: when a step fails on many messages in a row, it is considered down and its messages
 * wait.
 */
export interface BreakerOptions {
  /** How many different messages in a row a step must fail on. */
  readonly failures: number;
  /** Milliseconds before one message probes the step again. */
  readonly pause: number;
}

/** A step's failures since it last succeeded. */
interface Streak {
  readonly failed: Set<string>;
  readonly parked: WaitList;
  lastFailed: string;
  /** Where it has failed. If in `canHandle`, that is not called either while the breaker is open. */
  inCanHandle: boolean;
  inHandle: boolean;
  /** Set while the breaker is open. */
  openedAt: number | undefined;
  probeAt: number;
  probe: Run | undefined;
}

const MAX_REMEMBERED = 1000;
const MOST_PARKED = 1000;
/**
 * After being parked this long a message is returned to the queue, since the step may work on another worker.
 */
const LONGEST_PARK = 10_000;
/** A backlog that is too long to park is redelivered at growing intervals, up to this maximum. */
const LONGEST_DELAY = 300_000;

/** One breaker for each step, within one worker. */
export class Breaker implements StepBreaker {
  readonly #options: BreakerOptions;
  readonly #log: Logger;
  readonly #streaks = new Map<string, Streak>();
  readonly #messageIds = new WeakMap<Ticket, string>();
  #ticker: NodeJS.Timeout | undefined;

  constructor(options: BreakerOptions, log: Logger) {
    this.#options = options;
    this.#log = log;
  }

  /** Each step's label, and whether its breaker is open. */
  states(registry: Registry): Map<string, boolean> {
    const states = new Map<string, boolean>();
    for (const { name, label } of allSteps(registry.routes.values())) {
      states.set(label, states.get(label) === true || this.#streaks.get(name)?.openedAt !== undefined);
    }
    return states;
  }

  admit(step: Step, run: Run, stage: "canHandle" | "handle"): Wait | undefined {
    const streak = this.#streaks.get(step.name);
    if (streak?.openedAt === undefined || streak.probe === run) return undefined;
    if (stage === "canHandle" && !streak.inCanHandle) return undefined;
    const { pause } = this.#options;
    const now = performance.now();
    const wait = streak.probe ? pause / 2 : this.#probeTime(streak, run.id) - now;
    if (wait <= 0) {
      streak.probe = run;
      return undefined;
    }

    const earlier = run.ledger.ticketOf(step);
    if (earlier && now - earlier.since >= LONGEST_PARK) return { kind: "wait", delay: Math.max(wait, 1000) };
    if (run.slot.canPark && streak.parked.placeOf(earlier) < MOST_PARKED) {
      const ticket = streak.parked.enter(earlier);
      this.#messageIds.set(ticket, run.id);
      this.#ticker ??= setInterval(() => this.#wakeDue(), Math.min(Math.max(pause / 8, 5), 250));
      return { kind: "wait", delay: wait, ticket };
    }
    // The delay doubles with each round, so that rewriting a backlog cannot crowd out healthy messages.
    const rarely =
      streak.parked.size === 0 ? 0 : Math.min(Math.max(now - streak.openedAt, 1000), LONGEST_DELAY);
    return { kind: "wait", delay: Math.max(wait, rarely) };
  }

  ended(step: Step, run: Run, result: StepResult | undefined, isTaken: boolean): void {
    // A rejection is about the message, and says nothing of the step's health.
    if (result?.kind === "failed" && !isPermanent(result.error)) {
      this.#failed(step, run, isTaken);
      return;
    }
    const streak = this.#streaks.get(step.name);
    if (!streak) return;
    if (streak.probe === run) streak.probe = undefined;
    if (result?.kind === "declined" && streak.inHandle) streak.inCanHandle = false;
    else if (result?.kind === "completed" || result?.kind === "declined") this.#reset(step, streak);
  }

  close(): void {
    clearInterval(this.#ticker);
    this.#ticker = undefined;
  }

  #reset(step: Step, streak: Streak): void {
    this.#streaks.delete(step.name);
    if (streak.openedAt !== undefined) this.#log.info({ step: step.name }, "The breaker has closed");
    streak.parked.close();
  }

  #failed(step: Step, run: Run, isTaken: boolean): void {
    const { failures, pause } = this.#options;
    const streak = this.#streaks.get(step.name) ?? newStreak();
    this.#streaks.set(step.name, streak);
    if (streak.failed.size < failures + MAX_REMEMBERED) streak.failed.add(run.id);
    streak.lastFailed = run.id;
    streak.inCanHandle = !isTaken;
    streak.inHandle ||= isTaken;
    const opens = streak.openedAt === undefined && streak.failed.size >= failures;
    if (opens) {
      streak.openedAt = performance.now();
      this.#log.warn({ step: step.name, failures, pause }, "The breaker has opened; messages wait");
    }
    if (opens || streak.probe === run) {
      streak.probeAt = performance.now() + pause;
      streak.probe = undefined;
    }
  }

  /**
   * A message that failed may itself be the cause, so it is used as the probe only if no other message
   * arrives first.
   */
  #probeTime({ probeAt, lastFailed, failed }: Streak, messageId = ""): number {
    const { pause } = this.#options;
    return probeAt + (messageId === lastFailed ? pause : failed.has(messageId) ? pause / 2 : 0);
  }

  #wakeDue(): void {
    const now = performance.now();
    const waitedFor = [...this.#streaks.values()].filter(({ parked }) => parked.size > 0);
    if (waitedFor.length === 0) this.close();
    for (const streak of waitedFor) {
      streak.parked.wake(Infinity, ({ since }) => now - since >= LONGEST_PARK);
      if (streak.probe || now < streak.probeAt) continue;
      streak.parked.wake(1, (ticket) => this.#probeTime(streak, this.#messageIds.get(ticket)) <= now);
    }
  }
}

function newStreak(): Streak {
  return {
    failed: new Set(),
    parked: new WaitList(),
    lastFailed: "",
    inCanHandle: false,
    inHandle: false,
    openedAt: undefined,
    probeAt: 0,
    probe: undefined,
  };
}
