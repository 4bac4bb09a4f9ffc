import type { Logger } from "pino";
import { clip, type ErrorInfo } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";
import { causeOf } from "../dead-letters/cause.js";
import type { StepFailure } from "../dispatch/ledger.js";
import type { Run } from "../dispatch/run.js";
import type { Letter } from "../records/letter.js";
import { isOwnError } from "../redaction/letter.js";
import type { TextRedaction } from "../redaction/redaction.js";
import { redactionOf } from "../redaction/run.js";
import { LogLimiter } from "./log-limiter.js";

const LONGEST_ID = 256;
const LISTED = 50;

/** What a worker logs about single messages: a few lines of each kind, and none of the payload. */
export class FailureLog {
  readonly #log: Logger;
  readonly #limiter: LogLimiter;

  constructor(log: Logger) {
    this.#log = log;
    this.#limiter = new LogLimiter((kind, count) =>
      log.warn({ kind, count }, "More log lines of this kind were suppressed"),
    );
  }

  /** `delay` is undefined if the step will not be tried again. */
  stepFailed(run: Run, { step, error }: StepFailure, delay: number | undefined): void {
    if (!this.#log.isLevelEnabled("warn")) return;
    const cause = causeOf({ reason: "failed", step, type: null, error, issues: [] }, run.wireValue, [run.id]);
    if (!this.#limiter.admits(`failure ${cause}`)) return;
    const redaction = redactionOf(run).limitedTo(textsOf(run, error));
    const fields = {
      ...about(run, redaction),
      step,
      cause,
      error: withoutPayload(error, redaction),
      retryInMs: delay,
    };
    this.#log.warn(
      fields,
      delay === undefined ? "A step failed for good" : "A step failed and will be tried again",
    );
  }

  dead(run: Run, letter: Letter): void {
    const { id: letterId, reason, cause, step } = letter;
    if (!this.#log.isLevelEnabled("error") || !this.#limiter.admits(`dead letter ${cause}`)) return;
    const redaction = redactionOf(run, letter.type).limitedTo([
      letter.type ?? "",
      ...textsOf(run, letter.error),
    ]);
    // With no JSON to compare with, words that the body shares with postroom's own would be masked.
    const error =
      !run.wireRoute && isOwnError(letter)
        ? { name: letter.error.name, message: redaction.ownText(letter.error.message) }
        : withoutPayload(letter.error, redaction);
    const type = run.wireRoute || letter.type === null ? letter.type : redaction.ownText(letter.type);
    this.#log.error(
      { ...about(run, redaction), type, step, reason, cause, letterId, error },
      "A message became a dead letter",
    );
  }

  lost(run: Run): void {
    if (!this.#limiter.admits("lost")) return;
    this.#log.warn(about(run), "Another worker took a running message over, so it may run twice");
  }

  /**
   * Never rate-limited: the last such line before a crash identifies the message that caused it, even if
   * memory ran out.
   */
  alone(run: Run): void {
    this.#log.info(
      { queue: run.queue, messageId: about(run).messageId },
      "A message runs alone, since a worker died or stopped responding while holding it",
    );
  }

  abandoned(runs: readonly Run[]): void {
    const fields = { running: runs.length, messages: runs.slice(0, LISTED).map((run) => about(run)) };
    this.#log.error(fields, "The process is ending while messages run; they will be delivered again");
  }

  hookFailed(run: Run, error: ErrorInfo): void {
    if (this.#limiter.admits("onDead"))
      this.#log.error({ ...about(run), error: withoutPayload(error, redactionOf(run)) }, "onDead threw");
  }

  flush(): void {
    this.#limiter.flush();
  }
}

/** The texts that `about` and `withoutPayload` mask. */
function textsOf(run: Run, error: ErrorInfo): string[] {
  return [run.id, error.name, error.message, ...(isShortened(error) ? [framesOf(error)] : [])];
}

function about(run: Run, redaction: TextRedaction = redactionOf(run)): Record<string, unknown> {
  const messageId = clip(redaction.id(run.id), LONGEST_ID);
  return { queue: run.queue, messageId, type: run.wireRoute?.type.name, attempt: run.attempt };
}

/** An error often quotes the payload. The dead letter has the whole text. */
function withoutPayload(error: ErrorInfo, redaction: TextRedaction): Partial<ErrorInfo> {
  const mask = (text: string): string => hidePasswords(redaction.withoutPayload(text));
  const frames = framesOf(error);
  const stack = isShortened(error) ? mask(frames) : frames;
  return { name: mask(error.name), message: mask(error.message), ...(frames !== "" && { stack }) };
}

/** A stack begins with the message, whose lines may look like frames. */
function framesOf({ message, stack }: ErrorInfo): string {
  return stack
    .split("\n")
    .filter((line) => /^\s+at .*(?::\d+:\d+\)?|\(<anonymous>\))$/.test(line) && !message.includes(line))
    .join("\n");
}

/** There is then no telling where the message ends in the stack, so the frames are masked as well. */
function isShortened({ message }: ErrorInfo): boolean {
  return message.endsWith("…");
}
