import type { Logger } from "pino";
import { inCleanContext } from "../base/async-context.js";
import { atMost, withDeadline } from "../base/deadline.js";
import { errorMessage } from "../base/describe-error.js";
import { ignore } from "../base/maybe-async.js";
import { hidePasswords } from "../base/secrets.js";
import type { Services } from "../dispatch/services.js";
import { flushSpans } from "../telemetry/tracing.js";
import type { Throttles } from "../throttles/throttles.js";
import type { Consumer } from "../transports/contract.js";
import type { Health } from "./health.js";
import type { Processor } from "./processor.js";
import type { Reporter } from "./reporter.js";
import type { WorkerSettings } from "./settings.js";

interface Parts {
  readonly processor: Processor;
  readonly consumers: readonly Promise<Consumer>[];
  readonly health: Health;
  readonly reporter: Reporter;
  readonly services: Services;
  readonly throttles: Throttles;
}

/** How long aborted code gets to return, so that it seldom overlaps with its message's next delivery. */
const AFTER_ABORT = 200;
/**
 * Extra time beyond the grace period for storing outcomes: enough for a slow broker, but short for one that
 * is known to be unreachable.
 */
const HANDING_BACK = 3000;
const LAST_TRY = 300;
const CLOSING_SERVICES = 5000;
const FLUSHING_SPANS = 2000;
/** The time that `onDead` calls get when the grace period is over. */
const LAST_CALLS = 1000;

/** Ends a worker whose consumers have been told to stop. Each wait has its own bound. */
export async function shutDown({ grace, log }: WorkerSettings, parts: Parts): Promise<void> {
  const { processor, consumers, health, reporter, services, throttles } = parts;
  const deadline = performance.now() + grace;
  const quiet = processor.stop();
  throttles.wakeAll();
  const running = processor.activeJobs().length;
  if (running > 0) log.info({ running, grace }, "Stopping; running messages may finish");
  await atMost(grace, quiet);

  const isLate = processor.running > 0;
  if (isLate) {
    log.warn(
      { running: processor.running },
      "The grace period has ended; running messages are aborted and handed back",
    );
    processor.abortAll(new Error("The worker is shutting down."));
    await atMost(AFTER_ABORT, quiet);
    processor.handBackAll();
  }

  // If the broker is unreachable this must end within the grace period. Otherwise returning messages needs
  // some time even after it.
  const least = health.isFailing("connection") ? LAST_TRY : HANDING_BACK;
  const budget = Math.min(Math.max((deadline - performance.now()) * 0.7, isLate ? least : least / 3), 10_000);
  const closing = consumers.map((starting) => starting.then((consumer) => consumer.close(budget), ignore));
  await atMost(budget + AFTER_ABORT, Promise.allSettled(closing));
  const messages = processor.jobsIn("settling").length;
  if (messages > 0)
    log.warn({ messages }, "Some outcomes could not be stored; those messages will be delivered again");
  await reporter.close(Math.max(deadline - performance.now(), LAST_CALLS));
  await inCleanContext(() => closeServices(services, log));
  await atMost(FLUSHING_SPANS, flushSpans());
}

async function closeServices(services: Services, log: Logger): Promise<void> {
  const closed = services.close((service, error) => {
    log.error({ service, error: hidePasswords(errorMessage(error)) }, "A service failed to close");
  });
  const late = `A service did not close within ${CLOSING_SERVICES} ms, and the worker waits no longer`;
  await withDeadline(closed, CLOSING_SERVICES, late).catch(() => log.warn(late));
}
