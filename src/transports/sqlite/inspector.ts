import { batches } from "../../base/batches.js";
import type { Progress } from "../../records/progress.js";
import type { WaitingMessage } from "../capabilities.js";
import { nativeId, type RecordColumns, recordFromColumns } from "./columns.js";
import { type Database, PAGE_LIMITS } from "./database.js";

type Size = [id: number, bytes: number];
type Row = [...RecordColumns, id: number, due: number, progress: string | null];
type StateOf = (id: number, due: number) => Pick<WaitingMessage, "state" | "dueAt">;

// Steps from one name to the next through the index, so that a million dead letters are not read.
const QUEUE_NAMES = `
  WITH RECURSIVE with_letters (name) AS (
    SELECT min(queue) FROM letters
    UNION ALL SELECT (SELECT min(queue) FROM letters WHERE queue > name) FROM with_letters WHERE name IS NOT NULL
  )
  SELECT name FROM with_letters WHERE name IS NOT NULL UNION SELECT name FROM queues`;

// `messages` has no index by queue. Rows of other queues are returned too, and flagged, so that each read has a
// bounded cost.
const NEXT_BY_ID = `
  SELECT id, coalesce(octet_length(body), 0), queue = ?1 AND NOT EXISTS (
    SELECT 1 FROM timers WHERE queue = ?1 AND kind = 'delay' AND due = messages.due AND id = messages.id AND due > ?2
  ) FROM messages WHERE id > ?3 AND id <= ?4 ORDER BY id LIMIT ${PAGE_LIMITS.count}`;

const NEXT_DELAYED = `
  SELECT id, coalesce(octet_length(body), 0), timers.due FROM timers CROSS JOIN messages USING (id)
  WHERE timers.queue = ? AND kind = 'delay' AND (timers.due, timers.id) > (?, ?) AND id <= ?
  ORDER BY timers.due, timers.id LIMIT ${PAGE_LIMITS.count}`;

const MESSAGES = `
  SELECT m.key, m.message_id, m.type, m.extra, m.body, m.id, m.due, progress.json
  FROM json_each(?) AS wanted CROSS JOIN messages AS m ON m.id = wanted.value LEFT JOIN progress ON progress.id = m.id`;

export function queueNames(db: Database): Promise<string[]> {
  return db.read(() => db.rows<[string]>(QUEUE_NAMES).flat());
}

/**
 * Gives the messages in the order sent, and then the delayed ones by due time. The sets of active and retrying
 * messages are read once, at the start. No transaction stays open between pages, since a slow reader would make
 * the log grow.
 */
export async function* browse(db: Database, queue: string): AsyncGenerator<WaitingMessage[]> {
  const { now, end, stateOf } = await db.read(() => snapshot(db, queue));

  for (let after = 0; after < end;) {
    const rows = await db.read(() => db.rows<[...Size, wanted: number]>(NEXT_BY_ID, queue, now, after, end));
    after = rows.at(-1)?.[0] ?? end;
    const wanted = rows.filter((row) => row[2] === 1);
    yield* load(db, wanted, stateOf);
  }

  for (let after = [now, Number.MAX_SAFE_INTEGER]; ;) {
    const rows = await db.read(() => db.rows<[...Size, due: number]>(NEXT_DELAYED, queue, ...after, end));
    const last = rows.at(-1);
    if (!last) return;
    after = [last[2], last[0]];
    yield* load(db, rows, (_id, due) => ({ state: "delayed", dueAt: due }));
  }
}

function snapshot(db: Database, queue: string): { now: number; end: number; stateOf: StateOf } {
  const leased = "SELECT value FROM leases, json_each(ids) WHERE queue = ?";
  const active = new Set(db.rows<[number]>(leased, queue).flat());
  const timers = "SELECT id, due FROM timers WHERE queue = ? AND kind = 'retry'";
  const retries = new Map(db.rows<[number, number]>(timers, queue));
  return {
    now: Date.now(),
    end: db.number("SELECT last_id FROM file") ?? 0,
    stateOf(id) {
      const dueAt = retries.get(id);
      if (dueAt !== undefined) return { state: "retrying", dueAt };
      return { state: active.has(id) ? "active" : "waiting", dueAt };
    },
  };
}

async function* load(
  db: Database,
  sizes: readonly [...Size, number][],
  stateOf: StateOf,
): AsyncGenerator<WaitingMessage[]> {
  for (const page of batches(sizes, PAGE_LIMITS, ([, bytes]) => bytes)) {
    const rows = await db.read(() => db.rows<Row>(MESSAGES, JSON.stringify(page.map(([id]) => id))));
    if (rows.length === 0) continue;
    yield rows.map((row) => {
      const [, , , , , id, due, progress] = row;
      return {
        record: recordFromColumns(row),
        nativeId: nativeId(db.identity, due, id),
        progress: progress === null ? undefined : (JSON.parse(progress) as Progress),
        ...stateOf(id, due),
      };
    });
  }
}
