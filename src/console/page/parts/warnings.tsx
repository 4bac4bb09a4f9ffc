import type { JSX } from "preact";
import type { Status } from "../../protocol.js";
import { linkTo } from "../address.js";
import { useApp } from "../context.js";
import { count, number, some, span } from "../words.js";
import { Notice } from "./states.js";

const QUEUES_NAMED = 5;

/** Milliseconds. A relay that runs is seldom more than a second behind. */
const OUTBOX_LATE = 30_000;

export function lacksWorker(status: Status | undefined): boolean {
  return status !== undefined && status.waiting > 0 && status.workers === 0;
}

/**
 * Shown on every view and for every queue, because having no dead letters does not mean that a queue is
 * healthy.
 */
export function Warnings(): JSX.Element {
  const { queue, status, depths } = useApp();
  const others = depths?.queues.filter((each) => each.queue !== queue && lacksWorker(each)) ?? [];
  const unreadable = depths?.unreadable ?? [];
  const first = unreadable.find((each) => each.queue === queue) ?? unreadable[0];
  const alsoUnreadable = unreadable.flatMap((each) => (each === first ? [] : each.queue));
  return (
    <aside class="warnings" aria-label="Warnings">
      {first && (
        <Notice tone={first.queue === queue ? "bad" : "warn"}>
          <strong>Queue {first.queue} cannot be read.</strong> {first.error}
          {alsoUnreadable.length > 0 && ` Nor can ${some(alsoUnreadable, QUEUES_NAMED)}.`}
        </Notice>
      )}
      {status && lacksWorker(status) && (
        <Notice tone="bad">
          <strong>No worker is running.</strong>{" "}
          <a href={linkTo("waiting")}>{count(status.waiting, "message")}</a>{" "}
          {status.waiting === 1 ? "waits" : "wait"} in queue {queue}
          {status.oldestAgeMs !== undefined && `, the oldest for ${span(status.oldestAgeMs)}`}. Start a worker
          for this queue. <span class="muted">Workers of postroom 1.0.0 may go uncounted.</span>
        </Notice>
      )}
      {status?.outboxLagMs !== undefined && status.outboxLagMs >= OUTBOX_LATE && (
        <Notice tone="warn">
          <strong>The outbox is {span(status.outboxLagMs)} behind</strong>, with{" "}
          {count(status.outbox ?? 0, "message")} for queue {queue}. Check that the broker is up, and that a
          worker with the outbox option or <code>postroom relay</code> is running.
        </Notice>
      )}
      {status?.otherDestinations?.map(({ destination, rows }) => (
        <Notice tone="warn">
          <strong>The outbox holds {count(rows, "message")} for another broker</strong>,{" "}
          <code>{destination}</code>. Only a relay for that destination moves them.
        </Notice>
      ))}
      {others.length > 0 && (
        <Notice tone="warn">
          <strong>No worker is running</strong> for the messages in{" "}
          {others.slice(0, QUEUES_NAMED).map(({ queue: name, waiting }, at) => (
            <>
              {at > 0 && ", "}
              <a href={linkTo("waiting", [], { queue: name })}>{name}</a> ({number(waiting)})
            </>
          ))}
          {others.length > QUEUES_NAMED && ` and ${count(others.length - QUEUES_NAMED, "more queue")}`}.
        </Notice>
      )}
    </aside>
  );
}
