import { type Address, readAddress } from "./address.js";
import { Connections, type Session, type TextRow } from "./connections.js";
import { sqlStateOf } from "./explain-error.js";
import { Notifications } from "./notifications.js";
import { ensureSchema, quoteName } from "./schema.js";
import type { PostgresSettings } from "./settings.js";

/** Undefined table, function and schema. */
const SCHEMA_IS_GONE = ["42P01", "42883", "3F000"];

/** postroom's schema in one database. It connects at the first call, and then checks or creates the tables. */
export class Database implements Session {
  readonly address: Address;
  /** Quoted, for SQL. Every name must be qualified with it, since a pooler keeps no `search_path`. */
  readonly schema: string;
  readonly notifications: Notifications;
  readonly #connections: Connections;
  #ready: Promise<string> | undefined;

  constructor(url: string, settings?: PostgresSettings) {
    this.address = readAddress(url, settings);
    this.schema = quoteName(this.address.schema);
    this.#connections = new Connections(this.address);
    this.notifications = new Notifications(this.#connections, this.address.schema);
  }

  /**
   * Resolves, once the tables are ready for use, with a random name that they were given when they were
   * created.
   */
  ready(): Promise<string> {
    return (this.#ready ??= ensureSchema(this.#connections, this.address).catch((error: unknown) => {
      this.#ready = undefined;
      throw error;
    }));
  }

  /** Rejects if a newer release has migrated the tables since they were last checked. */
  async checkAgain(): Promise<void> {
    this.#ready = Promise.resolve(await ensureSchema(this.#connections, this.address));
  }

  /** One statement in a transaction of its own. */
  query<Row extends TextRow = TextRow>(text: string, values?: readonly unknown[]): Promise<Row[]> {
    return this.#whenReady(() => this.#connections.query<Row>(text, values));
  }

  /** Runs `work` at READ COMMITTED. It runs again if the server rolls it back. */
  transaction<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.#whenReady(() => this.#connections.transaction(work));
  }

  async close(): Promise<void> {
    await this.notifications.close();
    await this.#connections.close();
  }

  async #whenReady<T>(work: () => Promise<T>): Promise<T> {
    await this.ready();
    try {
      return await work();
    } catch (error) {
      if (SCHEMA_IS_GONE.includes(sqlStateOf(error) ?? "")) this.#ready = undefined;
      throw error;
    }
  }
}
