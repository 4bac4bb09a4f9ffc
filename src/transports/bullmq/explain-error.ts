import { ConfigError } from "../../base/config-error.js";
import { errorMessage } from "../../base/describe-error.js";
import { checkFormat } from "../../base/format-version.js";
import { RecordRefusedError } from "../contract.js";
import type { Address } from "./address.js";

/** Errors that retrying cannot fix, and what to do about them. */
const REMEDIES: readonly (readonly [RegExp, string])[] = [
  [/WRONGPASS|NOAUTH|invalid password/, "Check the user name and password."],
  [/NOPERM|ACL failure|user executing the script/, "Give the user access to the queue and to QUEUE-dead."],
  [/DB index is out of range/, "Check the database number in the URL."],
  [/certificate/i, "Check the host name, and give the certificate's authority as redis.tls.ca."],
  [/wrong version number|packet length too long/, "The server does not speak TLS: use redis://."],
  [/cluster support disabled/, "It is not a Cluster: remove the cluster setting."],
  [/^CROSSSLOT|SELECT is not allowed in cluster/, "It is a Cluster: add ?cluster=true to the URL."],
  [/Unknown Redis command called from/, "postroom needs Redis 6.2 or later, with no data command disabled."],
  [/WRONGTYPE/, "Another program uses a key of this queue. Choose another queue name or ?prefix=."],
];

/**
 * A new error that is safe to show. One from ioredis carries its command's arguments, which hold bodies
 * and passwords, so it must not be passed on, even as a cause.
 */
export function explainError(thrown: unknown, address: Address): Error {
  const text = withoutSecrets(errorMessage(thrown), address).replace(/\.?\s*$/, ".");
  const [, found, known, key] = /^NEWERFORMAT (\d+) (\d+) (.*)\.$/s.exec(text) ?? [];
  if (key !== undefined) {
    const subject = key.endsWith(":") ? `The queue ${key.slice(0, -1)}` : `The key ${key}`;
    checkFormat(subject, Number(found), Number(known));
  }
  const message = `Redis at ${address.label}: ${text}`;
  if (text.includes("invalid bulk length")) {
    return new RecordRefusedError(`${message} Send a smaller message, or raise proto-max-bulk-len in Redis.`);
  }
  const remedy = remedyFor(thrown) ?? clusterRemedy(text, address);
  return remedy ? new ConfigError(`${message} ${remedy}`) : new Error(message + hint(text, address));
}

export function isRedisFull(thrown: unknown): boolean {
  return errorMessage(thrown).includes("OOM command");
}

export function remedyFor(thrown: unknown): string | undefined {
  const text = errorMessage(thrown);
  return REMEDIES.find(([pattern]) => pattern.test(text))?.[1];
}

/** A hint for errors that may be temporary, but often need action. */
function hint(text: string, { options }: Address): string {
  if (isRedisFull(text)) return " Redis is full: raise maxmemory, or let workers empty the queue.";
  if (text.includes("READONLY")) return " Unless a failover is under way, the URL names a replica.";
  if (/ECONNREFUSED|ENOTFOUND/.test(text))
    return " Check that Redis is running, and the host and port in the URL.";
  const hungUp = /ECONNRESET|EPIPE/.test(text);
  return hungUp && !options.tls ? " If the server expects TLS, use rediss://." : "";
}

function clusterRemedy(text: string, address: Address): string | undefined {
  return !address.cluster && text.startsWith("MOVED ") ? remedyFor("CROSSSLOT") : undefined;
}

function withoutSecrets(text: string, { options, cluster }: Address): string {
  const secrets = [options.password, options.sentinelPassword, cluster?.redisOptions?.password];
  // Redis quotes the arguments of a command that it does not know.
  let safe = text.replace(/,? with args beginning with.*| script: [0-9a-f]{40}.*/s, "");
  for (const secret of secrets) if (secret && secret.length > 3) safe = safe.replaceAll(secret, "***");
  return safe;
}
