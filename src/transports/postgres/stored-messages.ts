import type { Progress } from "../../records/progress.js";
import type { QueueRecord } from "../../records/record.js";
import { decodeRecord } from "./rows.js";

export interface StoredMessage {
  readonly record: QueueRecord;
  readonly progress: Progress | undefined;
  readonly interrupted: boolean;
  /** In epoch milliseconds. */
  readonly sentAt: number;
}

/** PostgreSQL counts microseconds from the year 2000. */
export const POSTGRES_EPOCH_MS = Date.UTC(2000, 0);

/** Takes apart what the SQL function `read_messages` gives. A message is undefined if its row is gone. */
export function* parseMessages(hex: string | null): Generator<[id: number, StoredMessage | undefined]> {
  const bytes = Buffer.from(hex ?? "", "hex");
  const int8 = (at: number): number => bytes.readInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
  for (let at = 0; at < bytes.length;) {
    const id = int8(at);
    const fieldsSize = bytes.readInt32BE(at + 8);
    if (fieldsSize < 0) {
      at += 12;
      yield [id, undefined];
      continue;
    }
    const bodySize = bytes.readInt32BE(at + 16);
    const fields = at + 29;
    const progress = fields + fieldsSize;
    const body = progress + bytes.readInt32BE(at + 12);
    const end = body + Math.max(bodySize, 0);
    yield [
      id,
      {
        record: decodeRecord(
          bytes.toString("utf8", fields, progress),
          bodySize < 0 ? null : bytes.subarray(body, end),
        ),
        progress:
          body > progress ? (JSON.parse(bytes.toString("utf8", progress, body)) as Progress) : undefined,
        interrupted: bytes[at + 28] === 1,
        sentAt: POSTGRES_EPOCH_MS + Math.floor(int8(at + 20) / 1000),
      },
    ];
    at = end;
  }
}

/** The time is part of it because a database that was restored from a backup gives out the same ids again. */
export function nativeId(identity: string, id: number, { sentAt }: StoredMessage): string {
  return `${identity}-${sentAt}-${id}`;
}
