import type { Logger } from "pino";
import type { Registry } from "../registry/registry.js";
import type { Step } from "../registry/route.js";
import type { StepGate } from "../dispatch/run.js";

/** When a step fails on many messages in a row, the fault is the step's, and the messages should wait. */
export interface BreakerOptions {
  /** How many different messages in a row a step must fail on. */
  readonly failures: number;
  /** Milliseconds before one message probes the step again. */
  readonly pause: number;
}

/** A step's failures since it last succeeded. */
interface Streak {
  readonly failed: Set<string>;
  lastFailed: string;
  /** Set while the breaker is open. */
  probeAt: number | undefined;
  probe: string | undefined;
}

const MAX_REMEMBERED = 1000;

/** One breaker for each step, within one worker. */
export class Breaker implements StepGate {
  readonly #options: BreakerOptions;
  readonly #log: Logger;
  readonly #streaks = new Map<string, Streak>();

  constructor(options: BreakerOptions, log: Logger) {
    this.#options = options;
    this.#log = log;
  }

  /** Each step's label, and whether its breaker is open. */
  states(registry: Registry): Map<string, boolean> {
    const entries = [...registry.routes.values()].flatMap(({ chain, beside }) => [...chain, ...beside]);
    const states = new Map<string, boolean>();
    for (const entry of entries) {
      for (const { name, label } of entry.kind === "rules" ? entry.steps.values() : [entry]) {
        states.set(label, states.get(label) === true || this.#streaks.get(name)?.probeAt !== undefined);
      }
    }
    return states;
  }

  wait(step: Step, messageId: string): number {
    const streak = this.#streaks.get(step.name);
    if (streak?.probeAt === undefined) return 0;
    const { pause } = this.#options;
    if (streak.probe !== undefined) return pause / 2;
    // Those that failed may be at fault themselves, so they probe only if no other message comes first.
    const handicap = messageId === streak.lastFailed ? pause : streak.failed.has(messageId) ? pause / 2 : 0;
    const wait = streak.probeAt + handicap - performance.now();
    if (wait > 0) return wait;
    streak.probe = messageId;
    return 0;
  }

  ended(step: Step, messageId: string, result: "succeeded" | "failed" | "unknown"): void {
    const streak = this.#streaks.get(step.name);
    if (result === "failed") {
      this.#failed(step, messageId, streak);
      return;
    }
    if (!streak) return;
    if (result === "succeeded") {
      this.#streaks.delete(step.name);
      if (streak.probeAt !== undefined) this.#log.info({ step: step.name }, "The breaker has closed");
    } else if (streak.probe === messageId) {
      streak.probe = undefined;
    }
  }

  #failed(step: Step, messageId: string, known: Streak | undefined): void {
    const { failures, pause } = this.#options;
    const streak = known ?? {
      failed: new Set<string>(),
      lastFailed: messageId,
      probeAt: undefined,
      probe: undefined,
    };
    this.#streaks.set(step.name, streak);
    if (streak.failed.size < failures + MAX_REMEMBERED) streak.failed.add(messageId);
    streak.lastFailed = messageId;
    const opens = streak.probeAt === undefined && streak.failed.size >= failures;
    if (opens) this.#log.warn({ step: step.name, failures, pause }, "The breaker has opened; messages wait");
    if (opens || streak.probe === messageId) {
      streak.probeAt = performance.now() + pause;
      streak.probe = undefined;
    }
  }
}
