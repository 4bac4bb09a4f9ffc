import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { Job } from "../../protocol.js";
import { useApp } from "../context.js";
import { Icon } from "../parts/icon.js";
import { Notice } from "../parts/states.js";
import { useResource } from "../requests.js";
import { count } from "../words.js";
import { stopJob } from "./job.js";
import { Progress } from "./progress.js";

/** Replays and discards that run on the server, whoever began them. Each stays until it is dismissed. */
export function JobTray({ isHidden }: { isHidden: boolean }): JSX.Element {
  const { data: running } = useResource<readonly Job[]>(isHidden ? undefined : "jobs", { every: 1500 });
  const [ids, setIds] = useState<readonly string[]>([]);
  useEffect(
    () => setIds((known) => [...new Set([...known, ...(running ?? []).map(({ id }) => id)])]),
    [running],
  );
  return (
    <aside class="tray" aria-label="Running actions" hidden={isHidden || ids.length === 0}>
      {ids.map((id) => (
        <Entry key={id} id={id} onDismiss={() => setIds(ids.filter((each) => each !== id))} />
      ))}
    </aside>
  );
}

function Entry({ id, onDismiss }: { id: string; onDismiss: () => void }): JSX.Element | null {
  const { refresh } = useApp();
  const [hasEnded, setEnded] = useState(false);
  const { data: job, failure } = useResource<Job>(hasEnded ? undefined : `jobs/${id}`, { every: 400 });
  useEffect(() => {
    if (job === undefined || job.state === "running") return;
    setEnded(true);
    refresh();
  }, [job?.state]);

  const dismiss = (
    <button class="button quiet square small" aria-label="Dismiss" onClick={onDismiss}>
      <Icon name="close" />
    </button>
  );
  if (job === undefined)
    return failure ? (
      <Notice tone="bad" action={dismiss}>
        {failure.message}
      </Notice>
    ) : null;
  // If the request to stop is lost, the next poll shows that the job still runs, or why it cannot be reached.
  if (job.state === "running")
    return <Progress job={job} onStop={() => void stopJob(job).catch(() => undefined)} />;
  const { replayed, discarded, skipped } = job.result ?? {};
  return (
    <Notice
      tone={job.state === "failed" ? "bad" : job.state === "stopped" || skipped ? "warn" : "good"}
      action={dismiss}
    >
      <strong>{job.state === "failed" ? "Failed. " : job.state === "stopped" ? "Stopped. " : ""}</strong>
      {job.kind === "replay" ? "Replayed" : "Discarded"}{" "}
      {count(replayed ?? discarded ?? job.done, "dead letter")} of queue {job.queue}
      {skipped ? `, and skipped ${count(skipped, "dead letter")}` : ""}. {job.error}
    </Notice>
  );
}
