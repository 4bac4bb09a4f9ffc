/** The kinds of parameter that every library passes on unchanged. Cast each one in the SQL. */
export type Parameter = string | readonly string[] | Buffer;

/** Return only text, in columns with one-word names: libraries parse other types, and rename columns. */
export type Row = Readonly<Record<string, string | null | undefined>>;

/** Runs postroom's own SQL on a connection that belongs to the application. */
export interface Session {
  /** `text` has its parameters as `$1`, `$2` and so on. */
  run(text: string, values: readonly Parameter[]): Promise<readonly Row[]>;
  /** Stands for the connection, where the library shows it. */
  readonly connection?: object | undefined;
  /** True only if a statement that is started at once is certain to run in a transaction that has had no error. */
  isInTransaction?(): boolean;
  /** Present with `isInTransaction`. Calls `listener` once, when the connection is idle outside a transaction. */
  afterTransaction?(listener: () => void): void;
}

/** The application's pool, as the inbox uses it. */
export interface Database {
  /** How many connections it opens at most, where the library shows that. */
  readonly poolSize: number | undefined;
  /**
   * Runs `work` in a transaction, and commits unless it rejects. `handle` is the library's own transaction
   * object, behind `gate`; `session` does not pass the gate. `work` must run a statement on `session` before it
   * uses `handle`. `limit` is the longest that `work` can take, in ms.
   */
  transact(
    gate: Gate,
    limit: number,
    work: (handle: unknown, session: Session) => Promise<void>,
  ): Promise<unknown>;
}

/** One library. Its objects are recognised by shape, since postroom imports none of them. */
export interface Adapter {
  readonly name: string;
  recognises(handle: object): boolean;
  /**
   * Undefined if the object is clearly not an open transaction. Other objects are verified by an SQL
   * statement.
   */
  session(handle: never): Session | undefined;
  /** Undefined if the object is a transaction or a single connection, and not a pool. */
  database(handle: never): Database | undefined;
}

/**
 * Keeps a step's code from using its transaction once the step is over. Some libraries would run a late
 * statement after the ROLLBACK, where it commits by itself, or in the connection's next transaction.
 */
export class Gate {
  /** While "ending", only the library's own COMMIT or ROLLBACK may pass. */
  state: "open" | "ending" | "ended" = "open";
  /** For pg: the step has run a statement that could have ended its transaction. */
  mayHaveEnded = false;

  refusal(): Error {
    return new Error(
      "The step's transaction has ended, so this statement was not run. " +
        "Await every query inside handle, and stop when ctx.signal is aborted.",
    );
  }
}

/** An application's pg pool may have `binary` or type parsers with which even text arrives as bytes. */
export function textRows(rows: readonly Readonly<Record<string, unknown>>[]): Row[] {
  const text = (value: unknown): unknown =>
    value instanceof Uint8Array ? Buffer.from(value).toString() : value;
  return rows.map(
    (row) => Object.fromEntries(Object.entries(row).map(([name, value]) => [name, text(value)])) as Row,
  );
}

/** The value at a path of properties, or undefined. */
export function dig(value: unknown, ...path: string[]): unknown {
  return path.reduce((at, name) => (at as Record<string, unknown> | null | undefined)?.[name], value);
}

export function hasMethod(handle: object, name: string): boolean {
  return typeof dig(handle, name) === "function";
}

export function asPoolSize(value: unknown): number | undefined {
  return Number(value) >= 1 ? Number(value) : undefined;
}

/** The five-character code of an error that came from PostgreSQL, wherever its library keeps it. */
export function sqlState(error: unknown): string | undefined {
  return [
    dig(error, "meta", "driverAdapterError", "cause", "originalCode"),
    dig(error, "cause", "code"),
    // Prisma's own codes, such as P2028, have the same shape, but no severity.
    dig(error, "severity") === undefined ? undefined : dig(error, "code"),
  ].find((code): code is string => typeof code === "string" && /^(?!E)[\dA-Z]{5}$/.test(code));
}

/**
 * The error for a statement of ours that failed. The library's own is left behind, since it may hold the
 * parameters and so a message's body. `code` stays, for a caller that retries on a serialization failure.
 */
export function statementError(what: string, error: unknown): Error {
  const code = sqlState(error) ?? dig(error, "code");
  const text = String(
    dig(error, "meta", "driverAdapterError", "cause", "originalMessage") ?? dig(error, "message") ?? error,
  );
  // Knex puts the SQL, with its parameters, before " - ". Prisma puts its reason on the last line.
  const reason = (text.trim().split("\n").at(-1) ?? "").split(" - ").at(-1) ?? "";
  return Object.assign(new Error(`${what}: ${reason}`), typeof code === "string" ? { code } : {});
}
