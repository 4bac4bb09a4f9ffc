import { batches } from "../base/batches.js";

interface StatusSource<Status> {
  status(options: { readonly queue: string }): Promise<Status>;
  queues(): Promise<unknown>;
}

/** Each queue that was asked for is in exactly one of the two lists, in the order given. */
interface Statuses<Status> {
  readonly statuses: Status[];
  readonly unreadable: { readonly queue: string; readonly error: unknown }[];
}

/** How many queues are queried concurrently. A store may have thousands. */
const AT_ONCE = { count: 16, bytes: Infinity };

/** Reads the status of each queue. It never rejects, so that one unreadable queue cannot hide the others. */
export async function readStatuses<Status>(
  source: StatusSource<Status>,
  queues: readonly string[],
): Promise<Statuses<Status>> {
  const { statuses, unreadable }: Statuses<Status> = { statuses: [], unreadable: [] };
  for (const some of batches(queues, AT_ONCE)) {
    const results = await Promise.allSettled(some.map((queue) => source.status({ queue })));
    for (const [at, result] of results.entries()) {
      if (result.status === "fulfilled") statuses.push(result.value);
      else unreadable.push({ queue: some[at] ?? "", error: result.reason });
    }
    const asked = statuses.length + unreadable.length;
    if (asked === queues.length || results.some(({ status }) => status === "fulfilled")) continue;
    // If the store itself is down, waiting for a time-out on each of thousands of queues would take hours.
    try {
      await source.queues();
    } catch (cause) {
      const error = new Error("It was not tried, because the queues cannot be listed either", { cause });
      for (const queue of queues.slice(asked)) unreadable.push({ queue, error });
      break;
    }
  }
  return { statuses, unreadable };
}
