import { ConfigError } from "../base/config-error.js";
import { ignore } from "../base/maybe-async.js";
import {
  type Adapter,
  asPoolSize,
  type Database,
  dig,
  hasMethod,
  type Parameter,
  type Row,
  type Session,
  textRows,
} from "./adapter.js";
import {
  beginPostgresJs,
  gatedPgClient,
  gatedPostgresJs,
  pg,
  type PgClient,
  type PgPool,
  pgSession,
  type PostgresJs,
  postgresJs,
  postgresJsSession,
  withPgClient,
} from "./drivers.js";

type Transact<Transaction> = (work: (transaction: Transaction) => Promise<void>) => Promise<unknown>;

interface Prisma {
  $queryRawUnsafe(text: string, ...values: Parameter[]): PromiseLike<Row[]>;
  $transaction(work: (transaction: Prisma) => Promise<void>, options: object): Promise<unknown>;
}

const prismaSession = (client: Prisma): Session => ({
  run: async (text, values) => client.$queryRawUnsafe(text, ...values),
});

/** Prisma refuses the statements of a transaction that is ending, so it needs no gate. */
const prisma: Adapter = {
  name: "Prisma",
  recognises: (handle) => hasMethod(handle, "$queryRawUnsafe"),
  session: (client: Prisma) => (hasMethod(client, "$connect") ? undefined : prismaSession(client)),
  database(client: Prisma) {
    if (!hasMethod(client, "$connect")) return undefined;
    const pool = dig(client, "_engineConfig", "adapter", "config");
    return {
      // pg's default applies if the adapter was given no size.
      poolSize: pool === undefined ? undefined : (asPoolSize(dig(pool, "max")) ?? 10),
      // By default Prisma ends a transaction after 5 s, and waits 2 s for a connection.
      transact: (_gate, limit, work) =>
        client.$transaction((own) => work(own, prismaSession(own)), { timeout: limit, maxWait: 30_000 }),
    };
  },
};

interface Kysely {
  readonly isTransaction: boolean;
  executeQuery(query: object): Promise<{ rows: Row[] }>;
  transaction(): { execute: Transact<Kysely> };
  withPlugin(plugin: object): Kysely;
}

const kyselySession = (db: Kysely): Session => ({
  async run(sql, parameters) {
    const query = { kind: "RawNode", sqlFragments: [sql], parameters: [] };
    const { rows } = await db.executeQuery({ sql, parameters, query, queryId: { queryId: "postroom" } });
    return textRows(rows);
  },
});

const kysely: Adapter = {
  name: "Kysely",
  recognises: (handle) => hasMethod(handle, "executeQuery"),
  session: (db: Kysely) => (db.isTransaction ? kyselySession(db) : undefined),
  database(db: Kysely) {
    if (db.isTransaction) return undefined;
    return {
      poolSize: undefined,
      transact: (gate, _limit, work) =>
        db.transaction().execute(async (own) => {
          const session = kyselySession(own);
          const gated = own.withPlugin({
            transformQuery({ node }: { node: unknown }) {
              if (gate.state !== "open") throw gate.refusal();
              return node;
            },
            transformResult: ({ result }: { result: unknown }) => Promise.resolve(result),
          });
          try {
            await work(gated, session);
          } catch (error) {
            // Older versions send their ROLLBACK ahead of the statements that wait for the connection.
            await session.run("SELECT 1", []).catch(ignore);
            throw error;
          }
        }),
    };
  },
};

interface Knex {
  readonly isTransaction?: boolean;
  raw(text: string, values: readonly unknown[]): PromiseLike<unknown>;
  transaction: Transact<Knex>;
}

const knexSession = (db: Knex): Session => ({
  async run(text, values) {
    const inOrder: unknown[] = [];
    const sql = text.replace(/\?|\$(\d+)/g, (_, position?: string) => {
      if (position === undefined) return "\\?";
      inOrder.push(values[Number(position) - 1]);
      return "?";
    });
    // A postProcessResponse hook may have unwrapped the rows.
    const result = await db.raw(sql, inOrder);
    return textRows((dig(result, "rows") ?? result) as Row[]);
  },
});

/** Knex refuses statements from the moment that it sends its ROLLBACK, so it needs no gate. */
const knex: Adapter = {
  name: "Knex",
  recognises: (handle) => hasMethod(handle, "raw"),
  session: (db: Knex) => (db.isTransaction ? knexSession(db) : undefined),
  database(db: Knex) {
    if (db.isTransaction) return undefined;
    return {
      poolSize: asPoolSize(dig(db, "client", "pool", "max")),
      transact: (_gate, _limit, work) => db.transaction((own) => work(own, knexSession(own))),
    };
  },
};

interface Drizzle {
  readonly session: { readonly client: object; transaction: Transact<unknown> };
}

/** Runs Drizzle's own `transaction` on `client`, in place of the pool that its session has. */
function drizzleOn(
  db: Drizzle,
  client: object,
  work: (transaction: unknown) => Promise<void>,
): Promise<unknown> {
  const session = Object.create(db.session, { client: { value: client } }) as Drizzle["session"];
  return session.transaction(work);
}

/** Our SQL goes straight to the driver, so that Drizzle neither logs a body nor puts it in an error. */
const drizzle: Adapter = {
  name: "Drizzle",
  recognises(handle) {
    const client = dig(handle, "session", "client");
    return isObject(client) && (pg.recognises(client) || postgresJs.recognises(client));
  },
  session(db: Drizzle) {
    const { client } = db.session;
    if (!hasMethod(db, "rollback")) return undefined;
    return postgresJs.recognises(client)
      ? postgresJsSession(client as PostgresJs)
      : pgSession(client as PgClient);
  },
  database(db: Drizzle) {
    const { client } = db.session;
    if (hasMethod(db, "rollback")) return undefined;
    const poolSize = asPoolSize(dig(client, "options", "max"));
    if (postgresJs.recognises(client)) {
      return {
        poolSize,
        transact: (gate, _limit, work) =>
          beginPostgresJs(client as PostgresJs, gate, async (own) => {
            const begin = (run: (sql: PostgresJs) => unknown): unknown => run(gatedPostgresJs(own, gate));
            await drizzleOn(db, { begin }, (transaction) => work(transaction, postgresJsSession(own, gate)));
          }),
      };
    }
    // On a single pg Client, Drizzle would merge the transactions of steps that run concurrently.
    if (!("totalCount" in client)) return undefined;
    return {
      poolSize,
      transact: (gate, _limit, work) =>
        withPgClient(client as PgPool, async (own) => {
          let failure: { error: unknown } | undefined;
          await drizzleOn(db, gatedPgClient(own, gate), (transaction) =>
            work(transaction, pgSession(own)).catch((error: unknown) => {
              failure = { error };
              throw error;
            }),
          ).catch((error: unknown) => {
            // If its ROLLBACK fails too, Drizzle reports only that.
            throw failure ? failure.error : error;
          });
        }),
    };
  },
};

/** A DataSource, an EntityManager or a QueryRunner. */
interface TypeOrm {
  readonly queryRunner?: TypeOrm;
  readonly isTransactionActive?: boolean;
  databaseConnection?: PgClient;
  transaction: Transact<TypeOrm>;
}

const typeOrm: Adapter = {
  name: "TypeORM",
  recognises: (handle) => "@instanceof" in handle || "isTransactionActive" in handle,
  session(handle: TypeOrm) {
    const { isTransactionActive, databaseConnection } = handle.queryRunner ?? handle;
    return isTransactionActive && databaseConnection ? pgSession(databaseConnection) : undefined;
  },
  database(source: TypeOrm) {
    if (!hasMethod(source, "initialize")) return undefined;
    if (dig(source, "isInitialized") !== true) {
      throw new ConfigError("The TypeORM DataSource is not initialized. Return dataSource.initialize().");
    }
    return {
      poolSize: asPoolSize(dig(source, "driver", "master", "options", "max")),
      transact: (gate, _limit, work) =>
        source.transaction((manager) => {
          // The query runner serves this transaction alone, and sends every statement through this client.
          const runner = manager.queryRunner as Required<TypeOrm>;
          const client = runner.databaseConnection;
          runner.databaseConnection = gatedPgClient(client, gate);
          return work(manager, pgSession(client));
        }),
    };
  },
};

/** The order matters: most of these have a `query`, and several a `raw` or a `transaction`. */
const ADAPTERS: readonly Adapter[] = [prisma, postgresJs, kysely, knex, drizzle, typeOrm, pg];
const LIBRARIES = "pg, Drizzle, Kysely, Knex, Prisma, TypeORM or postgres.js";

function isObject(value: unknown): value is object {
  return typeof value === "function" || (typeof value === "object" && value !== null);
}

function adapterOf(handle: unknown): Adapter | undefined {
  return isObject(handle) ? ADAPTERS.find((adapter) => adapter.recognises(handle)) : undefined;
}

/**
 * The session of what a caller passed as `transaction`. Throws a ConfigError if it is clearly not a
 * transaction.
 */
export function sessionOf(transaction: unknown): Session {
  const adapter = adapterOf(transaction);
  if (!adapter) {
    const hint = transaction instanceof Promise ? " It is a promise: await it first." : "";
    throw new ConfigError(`The transaction option must be an open transaction of ${LIBRARIES}.${hint}`);
  }
  const session = adapter.session(transaction as never);
  if (session) return session;
  throw new ConfigError(
    `The transaction option is a ${adapter.name} pool or database object, or a transaction that has ended, so ` +
      "nothing was sent. Pass the object that your open transaction runs its own queries on.",
  );
}

/** The pool behind the value of a `database` token, which `subject` names. Throws a ConfigError if it is none. */
export function databaseOf(value: unknown, subject: string): Database {
  const adapter = adapterOf(value);
  if (!adapter) throw new ConfigError(`${subject} must be a pool or a database object of ${LIBRARIES}.`);
  const database = adapter.database(value as never);
  if (database) return database;
  throw new ConfigError(
    `${subject} is a single ${adapter.name} connection or a transaction. Steps run concurrently, each in a ` +
      "transaction of its own, so it must be a pool, or a database object that is built on one.",
  );
}
