import type { OutgoingRecord } from "../../records/record.js";
import { timeAfter } from "./columns.js";
import type { Database } from "./database.js";

/*
 * The ids of `unique` sends are appended in batches, and found through an index of 32-bit hashes. Random ids
 * fall all over an index, so the smaller it is, the fewer pages a commit rewrites. A hash only names a batch to
 * look in, so two ids with one hash are still told apart.
 */
export const UNIQUE_TABLES = [
  // `scope` is the queue and the type, and `ids` is a list. Both are JSON.
  `CREATE TABLE unique_batches (
     id INTEGER PRIMARY KEY, expires INTEGER NOT NULL, scope TEXT NOT NULL, ids TEXT NOT NULL
   ) STRICT`,
  "CREATE INDEX unique_batches_by_expiry ON unique_batches (expires)",
  "CREATE TABLE unique_hashes (hash INTEGER, batch INTEGER, PRIMARY KEY (hash, batch)) STRICT, WITHOUT ROWID",
];

/** A repeat costs a read of its whole batch. */
const BATCH_SIZE = 64;

const CANDIDATES = `SELECT wanted.key, batch
  FROM json_each(?) AS wanted CROSS JOIN unique_hashes ON hash = wanted.value`;

interface UniqueSend {
  /** Its place among the records of the call. */
  readonly at: number;
  readonly id: string;
  readonly hash: number;
  readonly expires: number;
}

/** Remembers the ids of the records that have `unique`, and returns the places of those that are repeats. */
export function rememberIds(
  db: Database,
  queue: string,
  records: readonly OutgoingRecord[],
  now: number,
): Set<number> {
  const repeats = new Set<number>();
  const byType = new Map<
    string | undefined,
    { scope: string; seed: number; sends: Map<string, UniqueSend> }
  >();
  records.forEach(({ unique, type, id = "" }, at) => {
    if (unique === undefined) return;
    let group = byType.get(type);
    if (!group) {
      const scope = JSON.stringify([queue, type]);
      byType.set(type, (group = { scope, seed: seedOf(db, scope), sends: new Map() }));
    }
    if (group.sends.has(id)) repeats.add(at);
    else group.sends.set(id, { at, id, hash: hashOf(id, group.seed), expires: timeAfter(now, unique) });
  });
  for (const { scope, sends } of byType.values()) {
    const all = [...sends.values()];
    for (const { at } of remembered(db, scope, all, now)) repeats.add(at);
    const fresh = all.filter(({ at }) => !repeats.has(at));
    for (const batch of inBatches(fresh)) store(db, scope, batch);
  }
  return repeats;
}

export function pruneUniqueIds(db: Database, now: number, atLeast: number): void {
  const oldest = "SELECT id, scope, ids FROM unique_batches WHERE expires <= ? LIMIT 1";
  for (let pruned = 0; pruned < atLeast;) {
    const [row] = db.rows<[batch: number, scope: string, ids: string]>(oldest, now);
    if (!row) return;
    const [batch, scope, ids] = row;
    const seed = seedOf(db, scope);
    const hashes = (JSON.parse(ids) as string[]).map((id) => hashOf(id, seed));
    const forget = "DELETE FROM unique_hashes WHERE hash IN (SELECT value FROM json_each(?)) AND batch = ?";
    db.run(forget, JSON.stringify(hashes), batch);
    db.run("DELETE FROM unique_batches WHERE id = ?", batch);
    pruned += hashes.length;
  }
}

function remembered(db: Database, scope: string, sends: readonly UniqueSend[], now: number): UniqueSend[] {
  const idsOf = "SELECT ids FROM unique_batches WHERE id = ? AND scope = ? AND expires > ?";
  return db.rows<[at: number, batch: number]>(CANDIDATES, hashList(sends)).flatMap(([at, batch]) => {
    const send = sends[at];
    const [row] = db.rows<[string]>(idsOf, batch, scope, now);
    return send && row && (JSON.parse(row[0]) as string[]).includes(send.id) ? send : [];
  });
}

/** The ids of a batch expire together. */
function inBatches(sends: readonly UniqueSend[]): UniqueSend[][] {
  const batches: UniqueSend[][] = [];
  const filling = new Map<number, UniqueSend[]>();
  for (const send of sends) {
    const batch = filling.get(send.expires);
    if (batch && batch.length < BATCH_SIZE) batch.push(send);
    else filling.set(send.expires, (batches[batches.length] = [send]));
  }
  return batches;
}

function store(db: Database, scope: string, batch: readonly UniqueSend[]): void {
  const ids = JSON.stringify(batch.map(({ id }) => id));
  const insert = "INSERT INTO unique_batches VALUES (NULL, ?, ?, ?) RETURNING id";
  const id = db.number(insert, batch[0]?.expires ?? 0, scope, ids);
  db.run("INSERT OR IGNORE INTO unique_hashes SELECT value, ? FROM json_each(?)", id, hashList(batch));
}

function hashList(sends: readonly UniqueSend[]): string {
  return JSON.stringify(sends.map(({ hash }) => hash));
}

/** It differs from file to file, so that no list of ids collides in all of them. */
function seedOf(db: Database, scope: string): number {
  return hashOf(db.identity + scope, 0x811c9dc5);
}

/** FNV-1a over UTF-16 code units. The results are stored, so they must never change. */
function hashOf(text: string, seed: number): number {
  let hash = seed | 0;
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
  return hash;
}
