import type { Logger } from "pino";
import { throwIfInvalid, ConfigError } from "../base/config-error.js";
import {
  aFunction,
  aName,
  anObject,
  fields,
  milliseconds,
  optional,
  required,
  wholeNumber,
} from "../base/option-checks.js";
import { DISPATCH_CHECKS, type DispatchOptions } from "../registry/settings.js";
import type { Letter } from "../records/letter.js";
import type { RedisSettings } from "../transports/bullmq/address.js";
import type { KafkaSettings } from "../transports/kafka/settings.js";
import type { PostgresSettings } from "../transports/postgres/settings.js";
import type { BreakerOptions } from "../worker/breaker.js";

/** The options of `createPostroom`, which `postroom.config.ts` may default-export too. */
export interface PostroomOptions extends DispatchOptions {
  /**
   * `sqlite:PATH`, `postgres://…`, `redis://…` or `kafka://…`. Default: `POSTROOM_URL`, else
   * `sqlite:.postroom/queue.db`. Under `NODE_ENV=production` there is no default file, so that nothing is
   * sent to disposable storage.
   */
  readonly url?: string | undefined;
  /**
   * The `postgres://` URL of the application's database, for `transaction` with a broker that is not PostgreSQL.
   * Messages are stored there, and a relay moves them to `url`. Default: `POSTROOM_OUTBOX_URL`, else none.
   */
  readonly outbox?: string | undefined;
  /**
   * Milliseconds for which a step with `transaction` remembers a message. A duplicate that arrives later takes
   * effect again. Each message keeps a row for that long. Default: 7 days.
   */
  readonly inboxRetention?: number | undefined;
  /** Default: "default". */
  readonly queue?: string | undefined;
  /** How many messages one worker runs at once. Default: 32. */
  readonly concurrency?: number | undefined;
  /**
   * How long a worker's claim on its messages lasts without renewal, in milliseconds. Other workers then take
   * them over. Code that blocks the event loop for longer has its messages run twice. Default: 20,000.
   */
  readonly lease?: number | undefined;
  /**
   * A circuit breaker: holds messages back from a step that keeps failing, without using up their attempts.
   * Default: off.
   */
  readonly breaker?: BreakerOptions | undefined;
  /**
   * Called once a dead letter is stored, with redacted values masked. An error that it throws is only logged.
   * Default: none.
   */
  readonly onDead?: ((letter: Letter) => unknown) | undefined;
  /** Default: pino JSON on standard error, at the level in `POSTROOM_LOG_LEVEL` or "info". */
  readonly logger?: Logger | undefined;
  /** Options for ioredis, and `prefix` and `cluster`. Settings in the URL take precedence. */
  readonly redis?: RedisSettings | undefined;
  /** kafkajs's connection settings, such as `ssl` and `sasl`. They take precedence over the URL. */
  readonly kafka?: KafkaSettings | undefined;
  /** Passed to pg's pool. Settings in the URL take precedence. Default: up to 10 connections. */
  readonly postgres?: PostgresSettings | undefined;
}

const checkOptions = fields({
  url: aName,
  outbox: aName,
  inboxRetention: milliseconds(1, 100 * 365 * 86_400_000),
  queue: aName,
  concurrency: wholeNumber(1, 100_000),
  lease: milliseconds(500, 3_600_000),
  breaker: fields({ failures: required(wholeNumber(1)), pause: required(milliseconds(1)) }),
  onDead: aFunction,
  logger: optional(
    "a pino logger",
    (value) => typeof (value as Partial<Logger> | null)?.child === "function",
  ),
  redis: anObject,
  kafka: anObject,
  postgres: anObject,
  ...DISPATCH_CHECKS,
});

export function assertOptions(options: unknown): asserts options is PostroomOptions {
  throwIfInvalid("the options", checkOptions(options, ""));
}

/** An empty variable counts as unset, because deployment templates often leave one. */
export function urlFromEnvironment(): string | undefined {
  return process.env.POSTROOM_URL?.trim() || undefined;
}

export function outboxFromEnvironment(): string | undefined {
  return process.env.POSTROOM_OUTBOX_URL?.trim() || undefined;
}

export function isPostgresUrl(url: string | undefined): boolean {
  return /^postgres(ql)?:\/\//.test(url ?? "");
}

/** No error quotes the URL, which may hold a password anywhere. */
export function resolveOutboxUrl(given: string | undefined, url: string): string | undefined {
  const outbox = given ?? outboxFromEnvironment();
  if (outbox === undefined) return undefined;
  const option = "outbox (--outbox, POSTROOM_OUTBOX_URL)";
  if (!isPostgresUrl(outbox))
    throw new ConfigError(`${option} must begin with postgres:// or postgresql://.`);
  if (!isPostgresUrl(url)) return outbox;
  throw new ConfigError(
    `With a postgres:// url, a send in a transaction goes straight onto its queue. Remove ${option}.`,
  );
}

export const DEFAULT_URL = "sqlite:.postroom/queue.db";

export function resolveUrl(given: string | undefined): string {
  const url = given ?? urlFromEnvironment();
  if (url !== undefined) return url;
  if (process.env.NODE_ENV !== "production") return DEFAULT_URL;
  throw new ConfigError(
    "No queue URL is set, and under NODE_ENV=production there is no default. Set POSTROOM_URL, --url or the " +
      "url option, for example to sqlite:/var/lib/postroom/queue.db or redis://host:6379.",
  );
}
