import type { Logger } from "pino";
import { describeError } from "../base/describe-error.js";
import { dead, type Dead } from "../dispatch/outcome.js";
import { preview } from "../dispatch/preview.js";
import type { Registry } from "../registry/registry.js";
import type { DispatchDeps } from "../dispatch/deps.js";
import { type Arrival, Run } from "../dispatch/run.js";
import { Services } from "../dispatch/services.js";
import { Watchdog } from "../dispatch/watchdog.js";
import type { Letter } from "../records/letter.js";
import type { QueueRecord } from "../records/record.js";
import { letterOf } from "./letter-of.js";

/** Checks records against the current definitions. It calls no `handle` and sends nothing. */
export class DryRun {
  readonly registry: Registry;
  readonly #queue: string;
  readonly #deps: DispatchDeps;

  constructor(registry: Registry, queue: string, log: Logger) {
    this.registry = registry;
    this.#queue = queue;
    const publish = (): Promise<void> => Promise.reject(new Error("A dry run sends nothing."));
    this.#deps = { log, services: new Services(), watchdog: new Watchdog(), publish };
  }

  runOf(arrival: Arrival): Run {
    return new Run(this.registry, this.#deps, this.#queue, arrival);
  }

  /** The dead letter that the record would become before any `handle`, or undefined if it would reach a step. */
  async failureOf(record: QueueRecord, stored?: Omit<Arrival, "record">): Promise<Letter | undefined> {
    const run = this.runOf({
      record,
      nativeId: stored?.nativeId ?? record.id ?? "",
      progress: stored?.progress,
    });
    const { outcome } = await preview(run);
    if (outcome.kind === "done") return undefined;
    return letterOf(run, outcome.kind === "dead" ? outcome : checkThatThrew(run), "");
  }

  /** Closes the services that validators and `canHandle` asked for. */
  async close(): Promise<void> {
    const { watchdog, services, log } = this.#deps;
    watchdog.close();
    await services.close((service, error) => {
      log.warn({ service, error: describeError(error).message }, "A service failed to close.");
    });
  }
}

/** A worker would retry, and end with this dead letter if the check kept throwing. */
function checkThatThrew(run: Run): Dead {
  const [failure] = run.ledger.newFailures;
  return {
    ...dead(run, "failed", failure?.error ?? describeError("A check threw.")),
    step: failure?.step ?? null,
  };
}
