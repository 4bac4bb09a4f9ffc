import type { Lab, Transport } from "../lab.js";
import type { Fill, Place, Result, Shape, Work } from "../sides/workload.js";

export interface Load extends Shape, Pick<Work, "concurrency" | "delay"> {
  /** How many wait when the worker starts. */
  readonly backlog: number;
  /** How many of them are timed. Default: all. Only postroom's side can stop early. */
  readonly take?: number;
}

export interface Contender {
  fill(order: Fill): Promise<unknown>;
  work(order: Work): Promise<Result>;
}

export function contender(
  lab: Lab,
  name: "postroom" | "plainjob" | "bullmq" | "groupmq" | "graphile" | "pgBoss",
): Contender {
  return { fill: (order) => lab.run(name, "fill", order), work: (order) => lab.run(name, "work", order) };
}

/**
 * A trial in which one process fills a queue and another works through it. What a run leaves is topped up
 * for the next; if it leaves nothing, the next has a new queue. `changes` apply to that run alone.
 */
export function draining(
  lab: Lab,
  transport: Transport,
  { fill, work }: Contender,
  load: Load,
): (changes?: Partial<Load>) => Promise<Result> {
  let place: Place;
  let sent = 0;
  let waiting = 0;
  return async (changes) => {
    const { backlog, take = backlog, ...rest } = { ...load, ...changes };
    if (waiting === 0) [place, sent] = [await lab.place(transport), 0];
    const count = Math.max(0, lab.size(backlog) - waiting);
    await fill({ ...place, ...rest, first: sent, count });
    sent += count;
    const result = await work({ ...place, ...rest, sent, take: lab.size(take), patience: lab.patience });
    waiting += count - result.handled;
    return result;
  };
}
