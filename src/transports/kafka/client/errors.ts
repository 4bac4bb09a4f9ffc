import { ConfigError } from "../../../base/config-error.js";
import { errorMessage } from "../../../base/describe-error.js";
import { CODES, isRetriableCode, nameOfCode } from "./error-codes.js";

/** A broker cannot be reached, or is not ready. The same request may succeed later. */
export class UnavailableError extends Error {
  override readonly name = "KafkaUnavailableError";
}

/** A write found no such topic. It succeeds only once the topic has been created. */
export class MissingTopicError extends Error {
  override readonly name = "KafkaMissingTopicError";

  constructor(topic: string) {
    super(`The topic "${topic}" does not exist.`);
  }
}

/** Stored bytes cannot be decoded. */
export class UnreadableBatchError extends Error {
  override readonly name = "KafkaUnreadableBatchError";

  constructor(at: { topic: string; index: number; offset: number }, reason: string) {
    super(
      `The batch at offset ${at.offset} of partition ${at.index} of the topic "${at.topic}" cannot be read, ` +
        `and nothing was skipped. ${reason} Restore the partition from a healthy replica, or move the ` +
        "group's offset past the batch to go on without it.",
    );
  }
}

/** Java's client does not repeat these as they are, but recovers: it joins again, or takes a new producer id. */
const RECOVERABLE = new Set([
  "REBALANCE_IN_PROGRESS",
  "ILLEGAL_GENERATION",
  "UNKNOWN_MEMBER_ID",
  "OUT_OF_ORDER_SEQUENCE_NUMBER",
  "UNKNOWN_PRODUCER_ID",
]);

interface BrokerErrorOptions {
  /** The broker's own words. */
  readonly detail?: string | null | undefined;
  /** For a request on which Java's client departs from the code's usual class. */
  readonly retriable?: boolean | undefined;
}

/** An error code in a response. */
export class BrokerError extends Error {
  override readonly name = "KafkaBrokerError";
  /** The code's name, such as "REBALANCE_IN_PROGRESS". */
  readonly type: string;
  readonly retriable: boolean;

  /** `action` completes "Kafka refused ...". */
  constructor(code: number, action: string, { detail, retriable }: BrokerErrorOptions = {}) {
    const type = nameOfCode(code) ?? "an error that this postroom does not know";
    super(`Kafka refused ${action}: ${type} (code ${code}).${detail ? ` ${detail}` : ""}`);
    this.type = type;
    this.retriable = retriable ?? (isRetriableCode(code) || RECOVERABLE.has(type));
  }
}

/** For requests that only read a partition or its metadata, where Java's client also retries code -1. */
export function readError(code: number, action: string): BrokerError {
  return new BrokerError(code, action, { retriable: code === CODES.unknownServerError || undefined });
}

export function throwIfError(code: number, action: string): void {
  if (code !== 0) throw new BrokerError(code, action);
}

/** The name of the broker's error code, if `error` or its cause has one. */
export function errorType(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined;
  return "type" in error && typeof error.type === "string" ? error.type : errorType(error.cause);
}

/** True if repeating the request cannot help. */
export function isFinal(error: unknown): boolean {
  return !(error instanceof UnavailableError || (error instanceof BrokerError && error.retriable));
}

/** Turns a denial into an error that names the missing ACL. Any other error comes back as it is. */
export function explainDenial(error: unknown, operation: string, resource: string): unknown {
  if (error instanceof ConfigError || !errorType(error)?.endsWith("_AUTHORIZATION_FAILED")) return error;
  return new ConfigError(`Kafka denies this user ${operation} on ${resource}. Grant it in the ACLs.`, {
    cause: error,
  });
}

const NETWORK_FAILURE = /Closed connection|Connection (error|closed|timeout)|Not connected/;
const BAD_TLS = /CERT|SELF_SIGNED|UNABLE_TO_(GET|VERIFY)|^ERR_(SSL|TLS|OSSL)_/;

/** Sorts an error of kafkajs's connection into one that is final and one that is worth another try. */
export function explainConnection(error: unknown, broker: string): unknown {
  if (!(error instanceof Error) || !error.name.startsWith("KafkaJS")) return error;
  const detail = errorMessage(error);
  if ("code" in error && BAD_TLS.test(String(error.code))) {
    return new ConfigError(
      `TLS to Kafka at ${broker} failed (${detail}). ` +
        "For a private authority, set NODE_EXTRA_CA_CERTS or the option kafka.ssl.ca.",
    );
  }
  // kafkajs reports a connection that was cut during the login as a failed login.
  if (error.name.startsWith("KafkaJSConnection") || NETWORK_FAILURE.test(detail)) {
    return new UnavailableError(`Kafka at ${broker} cannot be reached (${detail}).`);
  }
  if (error.name.includes("SASL") || errorType(error)?.includes("SASL")) {
    return new ConfigError(
      `Kafka at ${broker} refused the login (${detail}). Check the user, the password and "mechanism".`,
    );
  }
  const isRetriable = "retriable" in error && error.retriable === true;
  return isRetriable ? new UnavailableError(`Kafka at ${broker} is not ready (${detail}).`) : error;
}
