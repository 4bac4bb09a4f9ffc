import { clip } from "../base/describe-error.js";
import { viewPayload } from "../dead-letters/payload-view.js";
import { peek, type PeekedMessage, type PeekOptions } from "../operations/peek.js";
import { browse } from "../operations/waiting.js";
import type { Room } from "../room/room.js";
import type { Backlogs, WaitingList, WaitingRow } from "./protocol.js";

/** A list carries every row's payload, since a waiting message may be gone by the time that its row is opened. */
const TEXT_LENGTH = 32 * 1024;
const SHORT = 200;
const MOST_COUNTED = 20_000;

/** The first `limit` matches. */
export async function listWaiting(
  room: Room,
  queue: string,
  options: PeekOptions & { readonly limit: number },
): Promise<WaitingList> {
  const { limit } = options;
  const { waiting, outbox = 0 } = await room.status({ queue });
  const rows: WaitingRow[] = [];
  for await (const message of peek(room.waiting(queue), { ...options, limit: limit + 1 }))
    rows.push(rowOf(message));
  return { rows: rows.slice(0, limit), hasMore: rows.length > limit, waiting: waiting + outbox };
}

/** Workers report the messages that they hold for a short wait. Those with a longer one are back in the store. */
export async function countThrottled(room: Room, queue: string, signal: AbortSignal): Promise<Backlogs> {
  const held = await room.throttleBacklogs(queue);
  const totals = new Map(
    held.map(({ name, parked, backlogMs }) => [name, { name, count: parked, backlogMs }]),
  );
  let read = 0;
  for await (const messages of browse(room.waiting(queue), { signal })) {
    for (const { state, progress, dueAt = 0 } of messages) {
      if (state === "active") continue;
      for (const name of new Set(progress?.failures.flatMap(({ throttle }) => throttle ?? []))) {
        const { count = 0, backlogMs = 0 } = totals.get(name) ?? {};
        totals.set(name, { name, count: count + 1, backlogMs: Math.max(backlogMs, dueAt - Date.now()) });
      }
    }
    read += messages.length;
    if (read > MOST_COUNTED) break;
  }
  return { throttles: [...totals.values()], isPartial: read > MOST_COUNTED };
}

function rowOf(message: PeekedMessage): WaitingRow {
  const { messageId, type, key, headers, state, attempts, dueAt, throttles, hidden, payload, body } = message;
  const whole = hidden ? null : (payload ?? body ?? null);
  const isCut = whole !== null && whole.length > TEXT_LENGTH;
  const isJson = payload !== undefined && !hidden && !isCut;
  return {
    messageId,
    type: type && clip(type, SHORT),
    key: key && clip(key, SHORT),
    headers: Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, clip(value, 1000)])),
    state,
    attempts,
    dueAt,
    throttles,
    hidden,
    text: isJson
      ? viewPayload({ text: payload, origin: "part" }, []).text
      : whole && clip(whole, TEXT_LENGTH),
    isJson,
    isCut,
  };
}
