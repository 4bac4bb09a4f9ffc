import { setImmediate as nextTurn } from "node:timers/promises";
import { ignore } from "../base/maybe-async.js";
import {
  type Adapter,
  asPoolSize,
  dig,
  type Gate,
  hasMethod,
  type Parameter,
  type Row,
  type Session,
  textRows,
} from "./adapter.js";

// The two drivers, pg and postgres.js. The libraries in ./libraries.ts are built on them.

export interface PgClient {
  query(text: string, values?: readonly Parameter[]): Promise<{ rows: Row[] }>;
  on(event: "error" | "drain", listener: () => void): unknown;
  off(event: "error" | "drain", listener: () => void): unknown;
  release(destroy?: boolean): void;
  readonly readyForQuery?: boolean;
  readonly pipeline?: boolean;
  /** Only in newer versions. It is what the server said after the last statement. */
  getTransactionStatus?(): string | null;
}

export interface PgPool {
  readonly totalCount: number;
  connect(callback: (error: Error | undefined, client: PgClient) => void): void;
}

const ENDS_TRANSACTION = /^(?:commit|rollback);?$/i;

const MAY_END_TRANSACTION = /\b(?:commit|rollback|abort|end|prepare)\b/i;

export const pg = {
  name: "pg",
  recognises: (handle) => hasMethod(handle, "query") && hasMethod(handle, "on"),
  session: (handle: PgClient | PgPool) => ("totalCount" in handle ? undefined : pgSession(handle)),
  database: (handle: PgClient | PgPool) =>
    "totalCount" in handle
      ? {
          poolSize: asPoolSize(dig(handle, "options", "max")),
          transact: (gate, _limit, work) =>
            withPgClient(handle, async (client) => {
              try {
                await work(gatedPgClient(client, gate), beginningPgSession(client));
              } catch (error) {
                await client.query("ROLLBACK").catch(ignore);
                throw error;
              }
              await client.query("COMMIT");
            }),
        }
      : undefined,
} satisfies Adapter;

export function pgSession(client: PgClient): Session {
  return {
    run: async (text, values) => textRows((await client.query(text, values)).rows),
    connection: client,
    isInTransaction: () =>
      client.readyForQuery === true && !client.pipeline && client.getTransactionStatus?.() === "T",
    afterTransaction(listener) {
      const check = (): void => {
        if (client.getTransactionStatus?.() !== "I") return;
        client.off("drain", check);
        listener();
      };
      client.on("drain", check);
      check();
    },
  };
}

/** Its first statement begins the transaction: in the same round trip, if it has no parameters. */
function beginningPgSession(client: PgClient): Session {
  const session = pgSession(client);
  let hasBegun = false;
  return {
    ...session,
    async run(text, values) {
      if (hasBegun) return session.run(text, values);
      hasBegun = true;
      if (values.length > 0) return client.query("BEGIN").then(() => session.run(text, values));
      const results: unknown = await client.query(`BEGIN; ${text}`);
      return textRows(dig(results, "1", "rows") as Row[]);
    },
  };
}

export async function withPgClient<T>(pool: PgPool, use: (client: PgClient) => Promise<T>): Promise<T> {
  // With no listener, a connection that is lost while it is checked out ends the process. The error may be in
  // the packet that hands the connection over, and would then come before a promise's continuation.
  const client = await new Promise<PgClient>((resolve, reject) => {
    pool.connect((error, acquired) => {
      if (error) {
        reject(error);
        return;
      }
      acquired.on("error", ignore);
      resolve(acquired);
    });
  });
  let isSound = true;
  try {
    return await use(client);
  } catch (error) {
    // The ROLLBACK may have failed too, as with `query_timeout`. The connection must then not be reused.
    isSound = await client.query("SELECT pg_current_xact_id_if_assigned()::text AS xid").then(
      ({ rows }) => rows[0]?.xid === null,
      () => false,
    );
    throw error;
  } finally {
    if (isSound) client.off("error", ignore);
    client.release(!isSound);
  }
}

/** The client as a step gets it. It cannot be released, and runs nothing once the gate has shut. */
export function gatedPgClient(client: PgClient, gate: Gate): PgClient {
  const query = (...args: unknown[]): unknown => {
    const text = dig(args[0], "text") ?? args[0];
    gate.mayHaveEnded ||= typeof text !== "string" || MAY_END_TRANSACTION.test(text);
    const passes = gate.state === "open" || (gate.state === "ending" && ENDS_TRANSACTION.test(String(text)));
    if (passes) return (client.query as (...all: unknown[]) => unknown)(...args);
    if (typeof dig(args[0], "submit") === "function") throw gate.refusal();
    const callback = args.at(-1);
    if (typeof callback !== "function") return Promise.reject(gate.refusal());
    process.nextTick(callback, gate.refusal());
    return undefined;
  };
  return new Proxy(client, {
    get: (target, name) =>
      name === "query" ? query : name === "release" ? ignore : (Reflect.get(target, name) as unknown),
  });
}

export interface PostgresJs {
  (...args: unknown[]): unknown;
  unsafe(text: string, values: readonly Parameter[]): PromiseLike<Row[]>;
  begin(work: (transaction: PostgresJs) => Promise<void>): Promise<unknown>;
}

interface PostgresJsQuery {
  handler: (query: PostgresJsQuery) => void;
  reject(error: Error): void;
}

/** A transaction has `savepoint`, and a reserved connection, which may be in one, has `release`. */
const isPostgresJsPool = (sql: PostgresJs): boolean =>
  !hasMethod(sql, "savepoint") && !hasMethod(sql, "release");

export const postgresJs = {
  name: "postgres.js",
  recognises: (handle) => hasMethod(handle, "unsafe"),
  session: (sql: PostgresJs) => (isPostgresJsPool(sql) ? undefined : postgresJsSession(sql)),
  database: (sql: PostgresJs) =>
    isPostgresJsPool(sql)
      ? {
          poolSize: asPoolSize(dig(sql, "options", "max")),
          transact: (gate, _limit, work) =>
            beginPostgresJs(sql, gate, (own) =>
              work(gatedPostgresJs(own, gate), postgresJsSession(own, gate)),
            ),
        }
      : undefined,
} satisfies Adapter;

export function postgresJsSession(sql: PostgresJs, gate?: Gate): Session {
  return {
    async run(text, values) {
      if (gate?.state === "ended") throw new Error("The connection to PostgreSQL was lost.");
      return sql.unsafe(text, values);
    },
  };
}

/**
 * When the connection is lost, version 3 rejects `begin` at once and reconnects. It would still send its
 * COMMIT or ROLLBACK when the callback settles, into whatever transaction has the connection by then. So
 * after such a loss the callback never settles.
 */
export async function beginPostgresJs(
  sql: PostgresJs,
  gate: Gate,
  work: (transaction: PostgresJs) => Promise<void>,
): Promise<void> {
  try {
    await sql.begin(async (transaction) => {
      try {
        await work(transaction);
      } catch (error) {
        await nextTurn();
        if (gate.state === "ended") await new Promise(ignore);
        throw error;
      }
    });
  } finally {
    gate.state = "ended";
  }
}

/** A query runs only when it is awaited, so the gate is in its handler and not where it is made. */
export function gatedPostgresJs(sql: PostgresJs, gate: Gate): PostgresJs {
  const gated = (made: unknown): unknown => {
    if (typeof dig(made, "handler") !== "function") return made;
    const query = made as PostgresJsQuery;
    const { handler } = query;
    const check = (ready: PostgresJsQuery): void =>
      gate.state === "open" ? handler(ready) : ready.reject(gate.refusal());
    query.handler = Object.assign(check, handler);
    return query;
  };
  const nested = (start: (...args: unknown[]) => unknown, args: unknown[]): unknown => {
    if (gate.state !== "open") return Promise.reject(gate.refusal());
    const callback = args.at(-1);
    if (typeof callback !== "function") return start(...args);
    return start(...args.slice(0, -1), async (inner: PostgresJs) => {
      try {
        const result = (callback as (given: PostgresJs) => unknown)(gatedPostgresJs(inner, gate));
        return await (Array.isArray(result) ? Promise.all(result) : result);
      } finally {
        // Its ROLLBACK TO would abort the connection's next transaction.
        if (gate.state !== "open") await new Promise(ignore);
      }
    });
  };
  return new Proxy(sql, {
    apply: (target, _self, args: unknown[]) => gated(target(...args)),
    get(target, name) {
      const value = Reflect.get(target, name) as (...args: unknown[]) => unknown;
      if (typeof value !== "function") return value;
      if (name === "savepoint" || name === "begin") return (...args: unknown[]) => nested(value, args);
      if (name !== "unsafe" && name !== "file" && name !== "batch") return value;
      return (...args: unknown[]) => gated(value(...args));
    },
  });
}
