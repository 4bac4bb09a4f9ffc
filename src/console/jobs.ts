import { randomUUID } from "node:crypto";
import { HTTPException } from "hono/http-exception";
import { errorMessage } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";
import type { CauseForecast } from "../dead-letters/forecast.js";
import type { BulkOptions } from "../dead-letters/options.js";
import type { Room } from "../room/room.js";
import type { Job, JobRequest } from "./protocol.js";
import type { Searches, Snapshot } from "./searches.js";

interface Entry {
  readonly job: { -readonly [Field in keyof Job]: Job[Field] };
  readonly stopper: AbortController;
  readonly ended: Promise<void>;
}

const ENDED_KEPT = 50;
const CAUSES_SENT = 50;

/**
 * Runs dry runs, replays and discards on the server, so that a slow replay survives closing the browser tab.
 */
export class Jobs {
  readonly #room: Room;
  readonly #searches: Searches;
  readonly #entries = new Map<string, Entry>();
  #isClosed = false;

  constructor(room: Room, searches: Searches) {
    this.#room = room;
    this.#searches = searches;
  }

  start(request: JobRequest): Job {
    // The request may have been on its way while the console closed.
    if (this.#isClosed) throw new HTTPException(503, { message: "This console has been closed." });
    const snapshot = this.#searches.get(request.search);
    const { queue, ids } = snapshot;
    const job: Job = {
      id: randomUUID(),
      kind: request.kind,
      queue,
      state: "running",
      done: 0,
      total: ids.length,
    };
    const stopper = new AbortController();
    this.#entries.set(job.id, { job, stopper, ended: this.#run(job, request, snapshot, stopper.signal) });
    const ended = [...this.#entries.values()].filter((entry) => entry.job.state !== "running");
    for (const entry of ended.slice(0, -ENDED_KEPT)) this.#entries.delete(entry.job.id);
    return job;
  }

  get(id: string): Job {
    return this.#entry(id).job;
  }

  /** The jobs that are changing dead letters right now. */
  running(): Job[] {
    const all = Array.from(this.#entries.values(), ({ job }) => job);
    return all.filter(({ state, kind }) => state === "running" && kind !== "dry-run");
  }

  /** Resolves once the current batch has finished. */
  async stop(id: string): Promise<Job> {
    const { job, stopper, ended } = this.#entry(id);
    stopper.abort();
    await ended;
    return job;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all(Array.from(this.#entries.keys(), (id) => this.stop(id)));
  }

  #entry(id: string): Entry {
    const entry = this.#entries.get(id);
    if (entry) return entry;
    throw new HTTPException(410, {
      message: "The console no longer knows this action. If it was restarted, the action stopped then.",
    });
  }

  async #run(job: Entry["job"], request: JobRequest, snapshot: Snapshot, signal: AbortSignal): Promise<void> {
    const { kind, rate, patch, body, restart } = request;
    const { queue, selection, ids } = snapshot;
    const dead = this.#room.deadLetters({ queue });
    const bulk: BulkOptions = { signal, onProgress: (progress) => void Object.assign(job, progress) };
    const onForecast = (causes: readonly CauseForecast[]): void => {
      job.forecast = causes.slice(0, CAUSES_SENT);
    };
    const options = { ...bulk, dryRun: kind === "dry-run", rate, patch, body, restart, onForecast };
    try {
      job.result = await (kind === "discard"
        ? dead.discard({ id: ids }, bulk)
        : dead.replay({ id: ids }, options));
      job.state = signal.aborted && job.done < job.total ? "stopped" : "done";
    } catch (error) {
      job.error = hidePasswords(errorMessage(error));
      job.state = "failed";
    }
    if (kind === "dry-run") return;
    this.#searches.outdate();
    // Search terms may contain customer data, so they are not logged.
    const { grep, where, ...named } = selection;
    const searched = grep !== undefined || where !== undefined;
    const { state, result, error } = job;
    this.#room.log.info(
      { queue, selection: named, searched, state, ...result, error },
      `A ${kind} from the console ended`,
    );
  }
}
