import { hash } from "node:crypto";
import { type HeaderList, headerValue, type QueueRecord } from "./record.js";

/*
 * A broker's own ids, such as job 1, are reused in other queues and after a queue is recreated, and so are the
 * ids derived from them. A message whose sender gave no id therefore has an origin, which identifies the first
 * record or outbox row that it comes from. The inbox deduplicates by the origin if there is one, and otherwise by
 * the id.
 *
 * Marks and headers are stored, so the results of the functions in this file must never change.
 */

const HEADER = "postroom-origin";

/** The inputs from which a message's origin is computed. */
export interface Received {
  readonly queue: string;
  readonly record: QueueRecord;
  /** The id that the envelope or a header gave. */
  readonly wireId: string | undefined;
}

/** Undefined if the sender gave the message an id. `source` is the delivery's. */
export function originOf({ queue, record, wireId }: Received, source: string): string | undefined {
  if (record.replay?.origin !== undefined) return record.replay.origin;
  const id = record.id ?? wireId;
  const [origin, owner] = headerValue(record.headers, HEADER)?.split(".") ?? [];
  if (owner !== undefined && owner === ownerTag(queue, id)) return origin;
  return id === undefined ? digest(queue, source) : undefined;
}

/** The origin of the message that `step` sends at `position`, if that message gets a derived id. */
export function derivedOrigin(parent: string, step: string, position: number): string {
  return digest(parent, step, position);
}

/**
 * The header includes a hash of its record's queue and id, so it is ignored if a program copies it to another
 * record.
 */
export function withOrigin<R extends QueueRecord>(record: R, queue: string, origin: string): R {
  const header = [HEADER, `${origin}.${ownerTag(queue, record.id)}`] as const;
  return { ...record, headers: [...withoutOrigin(record.headers), header] };
}

/** The headers as the sender gave them. */
export function withoutOrigin(headers: HeaderList): HeaderList {
  return headers.some(([name]) => name === HEADER) ? headers.filter(([name]) => name !== HEADER) : headers;
}

/** What takes effect once: one step, for one message. */
export interface Effect {
  readonly queue: string;
  /** The Kafka group, or empty. */
  readonly group: string;
  readonly step: string;
  readonly type: string;
  readonly id: string;
  readonly origin: string | undefined;
}

/**
 * The inbox's deduplication key for an effect, as 32 hexadecimal digits. A replay with `restart` has an
 * additional key.
 */
export function markOf({ queue, group, step, type, id, origin }: Effect, restart?: string): string {
  return digest(queue, group, step, type, origin === undefined ? id : [origin], restart);
}

function ownerTag(queue: string, id: string | undefined): string {
  return digest(queue, id).slice(0, 12);
}

function digest(...parts: unknown[]): string {
  return hash("sha256", JSON.stringify(parts)).slice(0, 32);
}
