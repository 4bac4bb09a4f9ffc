import { Socket } from "node:net";
import pg from "pg";
import { atMost } from "../../base/deadline.js";
import type { Address, Server } from "./address.js";
import { explainError, sqlStateOf } from "./explain-error.js";

/** Every column comes as text, whatever parsers the application has given pg. */
export type TextRow = readonly (string | null)[];

export interface Statement {
  readonly text: string;
  readonly values: readonly unknown[];
}

export interface Session {
  /** Rejects with an error that is safe to show, which is a ConfigError if retrying cannot fix it. */
  query<Row extends TextRow = TextRow>(text: string, values?: readonly unknown[]): Promise<Row[]>;
}

/** A connection on which nothing has moved for this long, while an answer is due, counts as lost. */
const SILENCE_MS = 10_000;
const TEXT_ONLY = { getTypeParser: () => (text: string) => text } as pg.CustomTypesConfig;

/**
 * Serialization failure, deadlock, and idle_in_transaction_session_timeout, which a blocked event loop can reach.
 * The server has rolled back, and the same work can succeed at once.
 */
const ROLLED_BACK = ["40001", "40P01", "25P03"];
const ROLLED_BACK_TRIES = 5;
const SERIALIZATION_FAILURE = "40001";
const READ_ONLY = "25006";

/**
 * The pool of connections to the primary server. It keeps no state in a session, such as a setting or a named
 * statement, so it works through a pooler in transaction mode.
 */
export class Connections implements Session {
  readonly #servers: Address["servers"];
  readonly #sockets = new Set<Socket>();
  #server: Server;
  #pool: pg.Pool | undefined;
  #closed = false;

  constructor({ servers }: Address) {
    this.#servers = servers;
    this.#server = servers[0];
  }

  get label(): string {
    return this.#server.label;
  }

  /**
   * No statement needs more than READ COMMITTED, so after a serialization failure it runs at that level, where it
   * cannot fail so again. A procedure sets the level itself, and cannot run in a transaction.
   */
  query<Row extends TextRow = TextRow>(text: string, values?: readonly unknown[]): Promise<Row[]> {
    const work = (session: Session): Promise<Row[]> => session.query<Row>(text, values);
    return this.#withSession((session, lastState) =>
      lastState === SERIALIZATION_FAILURE && !text.startsWith("CALL")
        ? inTransaction(session, work)
        : work(session),
    );
  }

  /** Runs `work` at READ COMMITTED, whatever the default is. It runs again if the server rolls it back. */
  transaction<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.#withSession((session) => inTransaction(session, work));
  }

  /** A connection outside the pool, not yet connected. The caller listens for its errors, and ends it. */
  client(): pg.Client {
    return new pg.Client(this.#config(this.#server));
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    if (this.#pool) await atMost(1000, this.#pool.end());
    for (const socket of this.#sockets) socket.destroy();
  }

  /** `lastState` is the SQLSTATE with which the previous try failed. */
  async #withSession<T>(work: (session: Session, lastState?: string) => Promise<T>): Promise<T> {
    let state: string | undefined;
    for (let tries = 1; ; tries++) {
      if (this.#closed) throw new Error("The connection to PostgreSQL has been closed.");
      const server = this.#server;
      const pool = (this.#pool ??= this.#newPool(server));
      let client: pg.PoolClient | undefined;
      try {
        const connected = (client = await pool.connect());
        // Only this error says why a connection was lost.
        let lost: Error | undefined;
        const onLost = (error: Error): void => void (lost ??= explainError(error, server));
        client.on("error", onLost);
        const session: Session = {
          query: (text, values) => (lost ? Promise.reject(lost) : run(connected, server, text, values)),
        };
        const result = await work(session, state);
        client.off("error", onLost).release();
        return result;
      } catch (error) {
        // Closing the connection rolls back whatever is open on it.
        client?.release(true);
        state = sqlStateOf(error);
        if (ROLLED_BACK.includes(state ?? "") && tries < ROLLED_BACK_TRIES) continue;
        if (state === READ_ONLY || (!client && this.#servers.length > 1)) {
          this.#leave(pool);
          if (tries < this.#servers.length) continue;
        }
        throw client && state === undefined ? error : explainError(error, server);
      }
    }
  }

  /** An error with no listener ends the process, and one can come in the very packet that accepts a connection. */
  #newPool(server: Server): pg.Pool {
    return new pg.Pool(this.#config(server))
      .on("error", ignore)
      .on("connect", (client) => client.on("error", ignore));
  }

  /** After a failover the name may lead to another server, so no connection to the old one is used again. */
  #leave(pool: pg.Pool): void {
    if (this.#pool !== pool || this.#closed) return;
    this.#pool = undefined;
    this.#server = this.#servers[this.#servers.indexOf(this.#server) + 1] ?? this.#servers[0];
    pool.end().catch(ignore);
  }

  /** pg cannot end a connection whose server is silent, so `close` needs the sockets. */
  #config({ config }: Server): pg.PoolConfig {
    const stream = (): Socket => {
      const socket: Socket = new Socket().once("close", () => this.#sockets.delete(socket));
      this.#sockets.add(socket);
      return socket;
    };
    const merged = { stream, ...config, types: TEXT_ONLY };
    // pg hides `key` from enumeration in the object that it is given.
    if (typeof config.ssl === "object") merged.ssl = { ...config.ssl };
    return merged;
  }
}

async function inTransaction<T>(session: Session, work: (session: Session) => Promise<T>): Promise<T> {
  await session.query("BEGIN ISOLATION LEVEL READ COMMITTED");
  const result = await work(session);
  await session.query("COMMIT");
  return result;
}

async function run<Row extends TextRow>(
  client: pg.PoolClient,
  server: Server,
  text: string,
  values: readonly unknown[] = [],
): Promise<Row[]> {
  const socket = client.connection.stream;
  const received = (): number => (socket instanceof Socket ? socket.bytesRead : 0);
  const bytes = values.reduce<number>((sum, value) => sum + (Buffer.isBuffer(value) ? value.length : 0), 0);
  // The upload cannot be watched, so it is allowed a second for each megabyte.
  let patience = SILENCE_MS + bytes / 1000;
  let bytesRead = received();
  // Counts timer ticks instead of elapsed time, so that a blocked event loop is not mistaken for a silent
  // server.
  const watch = setInterval(() => {
    patience = received() === bytesRead ? patience - 1000 : SILENCE_MS;
    bytesRead = received();
    if (patience <= 0) socket.destroy(new Error(`There was no answer for ${SILENCE_MS / 1000} seconds`));
  }, 1000);
  try {
    const result = await client.query({ text, values: values as unknown[], rowMode: "array" });
    return result.rows as unknown as Row[];
  } catch (error) {
    throw explainError(error, server);
  } finally {
    clearInterval(watch);
  }
}

function ignore(): void {
  // The query that is affected gets the same error.
}
