import type { SharedState, StateChange, StateReply } from "../capabilities.js";
import type { Database } from "./database.js";
import { FOR_EVER_MS, hashOf, sqlArray } from "./rows.js";
import { prune } from "./maintenance.js";

const PRUNE_EVERY_MS = 30_000;

/** When each database's expired entries are next due to be pruned, in whichever space. */
const nextPrune = new WeakMap<Database, number>();

export class PostgresState implements SharedState {
  readonly #db: Database;
  readonly #space: string;

  constructor(db: Database, space: string) {
    this.#db = db;
    this.#space = hashOf(space);
  }

  async swap(changes: readonly StateChange[]): Promise<StateReply> {
    const [[json] = ["{}"]] = await this.#db.query<[string]>(
      `CALL ${this.#db.schema}.swap_state($1, $2, $3, $4, $5, $6, NULL)`,
      [
        this.#space,
        sqlArray(changes.map(({ name }) => hashOf(this.#space, name))),
        changes.map(({ name, write }) => encode(write && name)),
        changes.map(({ write }) => encode(write?.expected)),
        changes.map(({ write }) => encode(write?.value)),
        sqlArray(changes.map(({ write }) => write && Math.min(write.ttl, FOR_EVER_MS))),
      ],
    );
    const { now, entries } = JSON.parse(json) as { now: number; entries: [boolean, string | null][] };
    if (entries.some(([written]) => written)) void this.#pruneIfDue();
    return { now, entries: entries.map(([written, hex]) => ({ written, value: hex && decode(hex) })) };
  }

  async list(): Promise<readonly { readonly name: string; readonly value: string }[]> {
    const rows = await this.#db.query<[string, string]>(
      `SELECT encode(name, 'hex'), encode(value, 'hex') FROM ${this.#db.schema}.state
       WHERE space = $1 AND expires > statement_timestamp()`,
      [this.#space],
    );
    return rows.map(([name, value]) => ({ name: decode(name), value: decode(value) }));
  }

  /** A failure is left for the next time: expired entries count as absent anyway. */
  async #pruneIfDue(): Promise<void> {
    if (performance.now() < (nextPrune.get(this.#db) ?? 0)) return;
    nextPrune.set(this.#db, performance.now() + PRUNE_EVERY_MS);
    while (await prune(this.#db, "state", "expires < now()", []).catch(() => false));
  }
}

/** As JSON, so that a lone surrogate comes back as it was. */
function encode(text: string | null | undefined): Buffer | null {
  return typeof text === "string" ? Buffer.from(JSON.stringify(text)) : null;
}

function decode(hex: string): string {
  return JSON.parse(Buffer.from(hex, "hex").toString()) as string;
}
