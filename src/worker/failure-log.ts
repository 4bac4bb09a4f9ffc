import type { Logger } from "pino";
import { clip, type ErrorInfo } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";
import { causeOf } from "../dead-letters/cause.js";
import { passesOnUsersError } from "../dead-letters/mask-letter.js";
import { maskSecrets, maskWordsOf, secretsIn, type TextMask } from "../dead-letters/mask-text.js";
import { findPayloadSource } from "../decode/payload-source.js";
import type { StepFailure } from "../dispatch/ledger.js";
import type { Run } from "../dispatch/run.js";
import type { Letter } from "../records/letter.js";
import { LogLimiter } from "./log-limiter.js";
import { redactionOf } from "./redacted-log.js";

/** A shorter value is too likely to be an ordinary word or number of the error's own. */
const TELLING = 4;
const LONGEST_ID = 256;
const LISTED = 50;

/** What a worker logs about single messages: a few lines of each kind, and none of the payload. */
export class FailureLog {
  readonly #log: Logger;
  readonly #limiter: LogLimiter;

  constructor(log: Logger) {
    this.#log = log;
    this.#limiter = new LogLimiter((kind, count) =>
      log.warn({ kind, count }, "More lines of this kind were left out"),
    );
  }

  /** `delay` is undefined if the step will not be tried again. */
  stepFailed(run: Run, { step, error }: StepFailure, delay: number | undefined): void {
    if (!this.#log.isLevelEnabled("warn")) return;
    const cause = causeOf({ reason: "failed", step, type: null, error, issues: [] }, run.wireValue, [run.id]);
    if (!this.#limiter.admits(`failure ${cause}`)) return;
    const fields = { ...about(run), step, cause, error: withoutPayload(error, run), retryInMs: delay };
    this.#log.warn(
      fields,
      delay === undefined ? "A step failed for good" : "A step failed and will be tried again",
    );
  }

  dead(run: Run, letter: Letter): void {
    const { id: letterId, type, reason, cause, step } = letter;
    if (!this.#log.isLevelEnabled("error") || !this.#limiter.admits(`dead letter ${cause}`)) return;
    // With no JSON to compare with, words that the body shares with postroom's own would be masked.
    const isOwn = step === null && !run.wireRoute && !passesOnUsersError(letter.error);
    const error = isOwn
      ? { name: letter.error.name, message: letter.error.message }
      : withoutPayload(letter.error, run);
    this.#log.error(
      { ...about(run), type, step, reason, cause, letterId, error },
      "A message became a dead letter",
    );
  }

  lost(run: Run): void {
    if (!this.#limiter.admits("lost")) return;
    this.#log.warn(about(run), "Another worker took a running message over, so it may run twice");
  }

  /** Held to no limit: the last such line before a crash names the killer, even if memory ran out. */
  alone(run: Run): void {
    this.#log.info(
      { queue: run.queue, messageId: about(run).messageId },
      "A message runs alone, since a worker died or fell silent while holding it",
    );
  }

  abandoned(runs: readonly Run[]): void {
    const fields = { running: runs.length, messages: runs.slice(0, LISTED).map(about) };
    this.#log.error(fields, "The process is ending while messages run; they will be delivered again");
  }

  hookFailed(run: Run, error: ErrorInfo): void {
    if (this.#limiter.admits("onDead"))
      this.#log.error({ ...about(run), error: withoutPayload(error, run) }, "onDead threw");
  }

  flush(): void {
    this.#limiter.flush();
  }
}

function about(run: Run): Record<string, unknown> {
  const messageId = clip(redactionOf(run)?.(run.id) ?? run.id, LONGEST_ID);
  return { queue: run.queue, messageId, type: run.wireRoute?.type.name, attempt: run.attempt };
}

/** An error often quotes the payload. The dead letter has the whole text. */
function withoutPayload({ name, message, stack }: ErrorInfo, run: Run): Partial<ErrorInfo> {
  const [redact, hide] = [redactionOf(run), payloadMask(run)];
  const mask = (text: string): string => hidePasswords(hide(redact?.(text) ?? text));
  // A stack begins with the message, whose lines may look like frames.
  const frames = stack
    .split("\n")
    .filter((line) => /^\s+at .*(?::\d+:\d+\)?|\(<anonymous>\))$/.test(line) && !message.includes(line));
  return { name: mask(name), message: mask(message), ...(frames.length > 0 && { stack: frames.join("\n") }) };
}

function payloadMask({ record, wireRoute }: Run): TextMask {
  const type = wireRoute?.type.name;
  const text = findPayloadSource(record, type)?.text;
  if (text === undefined) return maskWordsOf(record.body ?? "", (message) => message);
  return maskSecrets(secretsIn(text).filter((value) => value.length >= TELLING && value !== type));
}
