import protocol from "kafkajs/src/protocol/error.js";
import { ConfigError } from "../../../base/config-error.js";
import { errorMessage } from "../../../base/describe-error.js";

/** A broker cannot be reached, or is not ready. Waiting may mend it. */
export class UnavailableError extends Error {
  override readonly name = "KafkaUnavailableError";
}

/** A write found no such topic. Waiting does not mend that, but making the topic does. */
export class MissingTopicError extends Error {
  override readonly name = "KafkaMissingTopicError";

  constructor(topic: string) {
    super(`The topic "${topic}" does not exist.`);
  }
}

/** Beyond those that kafkajs marks as retriable. */
const PASSING = new Set([
  "UNKNOWN",
  "KAFKAJS_UNKNOWN_ERROR_CODE",
  "BROKER_NOT_AVAILABLE",
  "REPLICA_NOT_AVAILABLE",
  "FENCED_LEADER_EPOCH",
  "UNKNOWN_LEADER_EPOCH",
  "OFFSET_NOT_AVAILABLE",
  "REBALANCE_IN_PROGRESS",
  "ILLEGAL_GENERATION",
  "UNKNOWN_MEMBER_ID",
  "OUT_OF_ORDER_SEQUENCE_NUMBER",
  "UNKNOWN_PRODUCER_ID",
]);

/** Those of Kafka's error codes that are also raised on this side. */
export const CODES = {
  unknownTopic: 3,
  requestTimedOut: 7,
  rebalanceInProgress: 27,
  notController: 41,
  offsetNotAvailable: 78,
} as const;

export function errorFromCode(code: number): Error {
  return protocol.createErrorFromCode(code);
}

/** The name of the broker's error code, such as "REBALANCE_IN_PROGRESS". */
export function errorType(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined;
  return "type" in error && typeof error.type === "string" ? error.type : errorType(error.cause);
}

/** True if the same request may succeed later. */
export function isPassing(error: unknown): boolean {
  if (error instanceof UnavailableError) return true;
  if (!(error instanceof Error) || !error.name.startsWith("KafkaJS")) return false;
  return PASSING.has(errorType(error) ?? "") || ("retriable" in error && error.retriable === true);
}

export function isFinal(error: unknown): boolean {
  return !isPassing(error);
}

/** Says which ACL is missing if that is the fault; any other error comes back as it is. */
export function explainDenial(error: unknown, operation: string, resource: string): unknown {
  if (error instanceof ConfigError || !errorType(error)?.endsWith("_AUTHORIZATION_FAILED")) return error;
  return new ConfigError(`Kafka denies this user ${operation} on ${resource}. Grant it in the ACLs.`, {
    cause: error,
  });
}

const NETWORK_FAULT = /Closed connection|Connection (error|closed|timeout)|Not connected/;
const BAD_TLS = /CERT|SELF_SIGNED|UNABLE_TO_(GET|VERIFY)|^ERR_(SSL|TLS|OSSL)_/;

/** Tells a connection that failed for good from one that is worth another try. */
export function explainConnection(error: unknown, broker: string): unknown {
  if (!(error instanceof Error)) return error;
  const detail = errorMessage(error);
  if ("code" in error && BAD_TLS.test(String(error.code))) {
    return new ConfigError(
      `TLS to Kafka at ${broker} failed (${detail}). ` +
        "For a private authority, set NODE_EXTRA_CA_CERTS or the option kafka.ssl.ca.",
    );
  }
  // kafkajs reports a connection that was cut during the login as a failed login.
  if (error.name.startsWith("KafkaJSConnection") || NETWORK_FAULT.test(detail)) {
    return new UnavailableError(`Kafka at ${broker} cannot be reached (${detail}).`);
  }
  if (error.name.includes("SASL") || errorType(error)?.includes("SASL")) {
    return new ConfigError(
      `Kafka at ${broker} refused the login (${detail}). Check the user, the password and "mechanism".`,
    );
  }
  return error;
}
