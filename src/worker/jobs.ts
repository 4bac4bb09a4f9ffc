import type { Delivery } from "../transports/contract.js";
import type { Job } from "./job.js";

const LINK = Symbol("job");

interface Link {
  readonly job: Job;
  older: Link | undefined;
  newer: Link | undefined;
}

type Linked = Delivery & { [LINK]?: Link | undefined };

/**
 * A worker's jobs by their delivery, oldest first. Not a Map: under this much turnover its discarded tables
 * keep settled messages alive until a full collection, which costs both time and memory.
 */
export class Jobs {
  #newest: Link | undefined;

  get isEmpty(): boolean {
    return this.#newest === undefined;
  }

  add(job: Job): void {
    const link: Link = { job, older: this.#newest, newer: undefined };
    if (link.older) link.older.newer = link;
    this.#newest = (job.delivery as Linked)[LINK] = link;
  }

  /** Undefined if it was removed before. */
  remove(delivery: Linked): Job | undefined {
    const link = delivery[LINK];
    if (!link) return undefined;
    const { older, newer } = link;
    if (older) older.newer = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    delivery[LINK] = link.older = link.newer = undefined;
    return link.job;
  }

  in(state: Job["state"]): Job[] {
    const jobs: Job[] = [];
    for (let link = this.#newest; link; link = link.older) if (link.job.state === state) jobs.push(link.job);
    return jobs.reverse();
  }
}
