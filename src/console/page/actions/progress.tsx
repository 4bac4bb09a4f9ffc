import type { JSX } from "preact";
import type { Job } from "../../protocol.js";
import { Icon } from "../parts/icon.js";
import { Notice } from "../parts/states.js";
import { count, number } from "../words.js";
import { CloseButton, Dialog, type DialogProps } from "./dialog.js";
import { Forecast } from "./forecast.js";

const DOING = { "dry-run": "Trying", replay: "Replaying", discard: "Discarding" };

export function Progress({ job, onStop }: { job: Job; onStop: () => void }): JSX.Element {
  return (
    <div class="progress">
      <div>
        <p>
          <strong>
            {DOING[job.kind]} <span class="muted">on queue {job.queue}</span>
          </strong>
          <span class="muted">
            {number(job.done)} of {number(job.total)}
          </span>
        </p>
        <progress aria-label={DOING[job.kind]} value={job.done} max={job.total} />
      </div>
      <button class="button" onClick={onStop}>
        <Icon name="stop" /> Stop
      </button>
    </div>
  );
}

/** Shows the progress of a replay or a discard, and then its result. */
export function ProgressDialog({
  action,
  found,
  control,
  job,
  onClose,
}: DialogProps & { job: Job }): JSX.Element {
  const isRunning = control.isBusy;
  const { replayed, discarded } = job.result ?? {};
  const skipped = (job.result?.skipped ?? 0) + (job.state === "done" ? found.total - job.total : 0);
  const done = `${job.kind === "replay" ? "Replayed" : "Discarded"} ${count(replayed ?? discarded ?? 0, "dead letter")}`;
  const title = isRunning
    ? `${DOING[job.kind]} ${count(job.total, "dead letter")}`
    : job.result
      ? done
      : `The ${job.kind} did not finish`;
  const unfit = job.forecast?.filter(({ wouldFail }) => wouldFail > 0) ?? [];
  // Nothing has changed, so the user may go back to the edit instead of losing it.
  const changedNothing = replayed === 0 || (job.state === "failed" && job.done === 0);
  const buttons = (
    <>
      {changedNothing && (
        <button class="button" onClick={control.forget}>
          Back
        </button>
      )}
      <CloseButton onClose={onClose}>{isRunning ? "Continue in the background" : "Done"}</CloseButton>
    </>
  );
  return (
    <Dialog title={title} selection={action.selection} buttons={buttons} onClose={onClose}>
      {isRunning && <Progress job={job} onStop={control.stop} />}
      {control.failure && <Notice tone="bad">{control.failure.message}</Notice>}
      {job.error !== undefined && (
        <Notice tone="bad">
          <strong>It failed after {count(job.done, "dead letter")}.</strong> {job.error}
        </Notice>
      )}
      {job.state === "stopped" && (
        <Notice tone="warn">
          <strong>Stopped.</strong> {count(job.total - job.done, "dead letter")} stayed untouched.
        </Notice>
      )}
      {Boolean(replayed) && (
        <Notice tone="good">
          Back on queue <code>{job.queue}</code> for a worker to take. Any that fails again returns as a new
          dead letter.
        </Notice>
      )}
      {discarded !== undefined && job.state === "done" && (
        <Notice tone="good">None of the selected dead letters is left.</Notice>
      )}
      {skipped > 0 && (
        <Notice tone="warn">
          <strong>Skipped {number(skipped)}.</strong>{" "}
          {unfit.length > 0
            ? "A dead letter that the edit does not fix stays unchanged."
            : "Someone else replayed or discarded them meanwhile."}
        </Notice>
      )}
      {unfit.length > 0 && <Forecast causes={unfit} pass="replayed" fail="skipped" />}
    </Dialog>
  );
}
