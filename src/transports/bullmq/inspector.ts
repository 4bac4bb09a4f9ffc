import type { Letter } from "../../records/letter.js";
import type { FailedJob, Inspector, WaitingMessage } from "../capabilities.js";
import { type Address, possiblePrefixes, queueKeys, type QueueKeys, queueOfMetaKey } from "./address.js";
import { masters } from "./client.js";
import type { Connection } from "./connection.js";
import { decodeRecord, decodeState, parseObject, sourceOf, type StoredJob } from "./job-format.js";
import { encodeLetter } from "./letter-store.js";
import { IMPORT_FAILED_JOBS, LIST_JOBS, READ_FAILED_JOBS, READ_WAITING_JOBS } from "./lua/inspect.js";
import { CALL_LIMITS, inCalls, type Script } from "./lua/script.js";

/** Where unsettled jobs can be, roughly in the order that they run. */
const PLACES = [
  "active",
  "held-back",
  "paused",
  "wait",
  "prioritized",
  "delayed",
  "far-delayed",
  "waiting-children",
];

/** Bounds the memory of a browse. Past this many, a job that moves to a later place meanwhile may come twice. */
const MAX_REMEMBERED = 50_000;

interface FoundJob<Details> {
  readonly job: StoredJob;
  readonly data: Buffer;
  readonly details: Details;
}

type WaitingDetails = [state: Buffer, dueAt?: number];
type FailureDetails = [failedAt: Buffer, reason: Buffer, stacks: Buffer, attempts: Buffer];

export class BullmqInspector implements Inspector {
  readonly #connection: Connection;
  readonly #address: Address;

  constructor(connection: Connection, address: Address) {
    this.#connection = connection;
    this.#address = address;
  }

  async queues(): Promise<string[]> {
    const names = new Set<string>();
    const servers = await this.#connection.run((client) => Promise.resolve(masters(client)));
    for (const prefix of possiblePrefixes(this.#address)) {
      const pattern = `${prefix.replace(/[*?[\]\\]/g, "\\$&")}:*:meta`;
      for (const server of servers) {
        let cursor = "0";
        do {
          const page = await this.#connection.run(() =>
            server.scan(cursor, "MATCH", pattern, "COUNT", 10_000),
          );
          cursor = page[0];
          for (const key of page[1]) {
            const name = queueOfMetaKey(this.#address, prefix, key);
            if (name !== undefined) names.add(name);
          }
        } while (cursor !== "0");
      }
    }
    return [...names];
  }

  /**
   * Workers shift a list under any cursor, so each place's ids are read in one call. A short read comes first,
   * since most callers stop after a few messages.
   */
  async *browse(queue: string): AsyncGenerator<WaitingMessage[]> {
    const keys = queueKeys(this.#address, queue);
    const seen = new Set<string>();
    for (const place of PLACES) {
      const [first = []] = await this.#pages(keys, place, CALL_LIMITS.count);
      yield* this.#waiting(keys, first, seen);
      if (first.length < CALL_LIMITS.count) continue;
      const given = new Set(first);
      for (const page of await this.#pages(keys, place, 0))
        yield* this.#waiting(
          keys,
          page.filter((id) => !given.has(id)),
          seen,
        );
    }
  }

  async *#waiting(keys: QueueKeys, listed: string[], seen: Set<string>): AsyncGenerator<WaitingMessage[]> {
    const ids = listed.filter((id) => !seen.has(id));
    if (seen.size < MAX_REMEMBERED) for (const id of ids) seen.add(id);
    for await (const jobs of this.#read<WaitingDetails>(READ_WAITING_JOBS, keys, ids))
      yield jobs.map(toWaitingMessage);
  }

  async importFailedJobs(queue: string, toLetter: (job: FailedJob) => Letter): Promise<number> {
    const keys = queueKeys(this.#address, queue);
    const ids = [...(await this.#pages(keys, "failed", 0))].flat();
    let imported = 0;
    for await (const jobs of this.#read<FailureDetails>(READ_FAILED_JOBS, keys, ids)) {
      const calls = inCalls(jobs, (found) => [
        found.job.id,
        found.details[0],
        ...encodeLetter(toLetter(toFailedJob(queue, found))),
      ]);
      for (const args of calls)
        imported += (await this.#connection.script(IMPORT_FAILED_JOBS, keys, args)) as number;
    }
    return imported;
  }

  /** Each page is parsed only when it is reached. */
  async #pages(keys: QueueKeys, place: string, most: number): Promise<Iterable<string[]>> {
    const pages = (await this.#connection.script(LIST_JOBS, keys, [place, most])) as Buffer[];
    return (function* () {
      for (const page of pages) yield JSON.parse(page.toString()) as string[];
    })();
  }

  async *#read<Details>(script: Script, keys: QueueKeys, ids: string[]): AsyncGenerator<FoundJob<Details>[]> {
    for (let at = 0; at < ids.length;) {
      const reply = await this.#connection.script(script, keys, ids.slice(at, at + CALL_LIMITS.count));
      const entries = reply as ([job: Buffer, data: Buffer, details: Details] | null)[];
      at += entries.length;
      const found = entries
        .filter((entry) => entry !== null)
        .map(([job, data, details]) => ({ job: JSON.parse(job.toString()) as StoredJob, data, details }));
      if (found.length > 0) yield found;
    }
  }
}

function toWaitingMessage({ job, data, details: [state, dueAt] }: FoundJob<WaitingDetails>): WaitingMessage {
  return {
    record: decodeRecord(job, data, parseObject(job.options)?.postroom),
    nativeId: job.id,
    progress: decodeState(job).progress,
    state: state.toString() as WaitingMessage["state"],
    dueAt,
  };
}

function toFailedJob(queue: string, { job, data, details }: FoundJob<FailureDetails>): FailedJob {
  const [failedAt, reason, stacks, attempts] = details;
  const stack = Object.values(parseObject(stacks.toString()) ?? {}).at(-1);
  return {
    record: decodeRecord(job, data, parseObject(job.options)?.postroom),
    source: sourceOf(queue, job, data),
    nativeId: job.id,
    failedReason: reason.toString(),
    stack: typeof stack === "string" ? stack : "",
    attempts: Number(attempts.toString()) || 1,
    failedAt: Number(failedAt.toString()) || Date.now(),
  };
}
