import { ConfigError } from "../../base/config-error.js";
import { errorMessage } from "../../base/describe-error.js";
import { NewerFormatError } from "../../base/format-version.js";
import { RecordRefusedError } from "../contract.js";
import type { Server } from "./address.js";

/** What retrying cannot fix, by SQLSTATE or by text, and what to do about it. */
const REMEDIES: readonly (readonly [RegExp, string])[] = [
  [/^28P01|authentication failed|no such user/i, "Check the user name and password."],
  [/password must be a (non-empty )?string/, "The server wants a password. Put it in the URL."],
  [
    /^28000.*(no encryption|SSL off)|SSL required/,
    "If the server wants TLS, add sslmode=verify-full to the URL.",
  ],
  [/^28000/, "Check the user name, and that pg_hba.conf lets this user in from this address."],
  [/^3D000|no such database/, "Check the database name in the URL, or create that database."],
  [/does not support SSL/, "Turn on TLS in the server, or put sslmode=disable in the URL."],
  [
    /^\D.*certificate/i,
    "Check the host name, and give the certificate's authority as sslrootcert in the URL.",
  ],
  [/unsupported startup parameter/, "A pooler refuses that setting. Set it on the role with ALTER ROLE."],
  [/^42501/, "Grant what is missing. `postroom migrate --print` lists what the role needs."],
  [/^22P05/, "The encoding of the database cannot hold that name. Choose another."],
];

/** Hints for errors that may be temporary, but often need action. */
const HINTS: readonly (readonly [RegExp, string])[] = [
  [/ECONNREFUSED|ENOTFOUND|ENOENT/, "Check that PostgreSQL is running, and the host and port in the URL."],
  [/^25006/, "Unless a failover is under way, the URL names a read-only standby."],
  [/^53100/, "The server's disk is full."],
  [/^53300/, "Lower postgres.max, raise max_connections, or use a pooler."],
  [/^57014/, "If this goes on, raise statement_timeout for this role."],
];

/** An error that may be temporary. `sqlState` is undefined if the server did not answer. */
class PostgresError extends Error {
  readonly sqlState: string | undefined;

  constructor(message: string, sqlState: string | undefined) {
    super(message);
    this.sqlState = sqlState;
  }
}

/**
 * A new error that is safe to show: a ConfigError if retrying cannot fix it. The `detail` of an error from pg
 * can quote a whole row, so that error must not be passed on, even as a cause.
 */
export function explainError(thrown: unknown, { label, config }: Server): Error {
  for (const own of [PostgresError, ConfigError, NewerFormatError, RecordRefusedError]) {
    if (thrown instanceof own) return thrown;
  }
  const state = sqlStateOf(thrown);
  const text = errorMessage(thrown).replace(/\.?\s*$/, ".");
  const advice = (list: typeof HINTS): string | undefined =>
    list.find(([pattern]) => pattern.test(`${state ?? ""} ${text}`))?.[1];
  const { password } = config;
  // A password such as "postgres" is also the user's name, and masking that would give it away.
  const isSecret = typeof password === "string" && ![config.user, config.database].includes(password);
  const safe = isSecret && password.length > 3 ? text.replaceAll(password, "***") : text;
  const message = `PostgreSQL at ${label}: ${safe}`;
  const remedy = advice(REMEDIES);
  if (remedy) return new ConfigError(`${message} ${remedy}`);
  return new PostgresError(`${message} ${advice(HINTS) ?? ""}`.trimEnd(), state);
}

/** The SQLSTATE of an error from pg or from `explainError`. */
export function sqlStateOf(error: unknown): string | undefined {
  if (error instanceof PostgresError) return error.sqlState;
  const isFromServer = error instanceof Error && "severity" in error && "code" in error;
  return isFromServer ? String(error.code) : undefined;
}
