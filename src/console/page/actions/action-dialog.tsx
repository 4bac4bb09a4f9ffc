import type { JSX } from "preact";
import { useRef } from "preact/hooks";
import { go, here } from "../address.js";
import { useApp, useSearch } from "../context.js";
import { Command } from "../parts/command.js";
import { ErrorLine } from "../parts/error-line.js";
import { Icon } from "../parts/icon.js";
import { Empty, Notice, Problem, Skeleton } from "../parts/states.js";
import { urlOf } from "../requests.js";
import { count, number } from "../words.js";
import { type Action, deliberate } from "./action.js";
import { CloseButton, Dialog, type DialogProps } from "./dialog.js";
import { useJob } from "./job.js";
import { ProgressDialog } from "./progress.js";
import { ReplayDialog } from "./replay-dialog.js";

const CAUSES_LISTED = 5;

export function ActionDialog({ action, onClose }: { action: Action; onClose: () => void }): JSX.Element {
  const { refresh } = useApp();
  // The action applies to exactly the dead letters that were counted, even if more arrive while the dialog is
  // open.
  const fixed = useRef(action.found);
  const search = useSearch(fixed.current ? undefined : action.selection);
  const found = (fixed.current ??= search.data);
  const control = useJob();
  const { job } = control;

  const close = (): void => {
    onClose();
    if (job === undefined && control.failure === undefined) return;
    const isGone = job?.result?.replayed ?? job?.result?.discarded;
    if (action.opened && isGone) go(here({ view: "letters", letter: undefined }), "replace");
    refresh();
  };

  if (found === undefined || found.total === 0) {
    return (
      <Dialog
        title="Selecting dead letters"
        selection={action.selection}
        onClose={close}
        buttons={<CloseButton onClose={close}>Cancel</CloseButton>}
      >
        {search.failure ? (
          <Problem failure={search.failure} retry={refresh} />
        ) : found ? (
          <Empty icon="letter" title="Nothing is left to act on">
            <p>Someone has replayed or discarded these dead letters meanwhile.</p>
          </Empty>
        ) : (
          <Skeleton rows={3} />
        )}
      </Dialog>
    );
  }
  const props = { action, found, control, onClose: close };
  if (action.kind === "export") return <ExportDialog {...props} />;
  if (action.kind !== "discard") return <ReplayDialog {...props} />;
  return job ? <ProgressDialog {...props} job={job} /> : <DiscardDialog {...props} />;
}

function DiscardDialog({ action: { selection }, found, control, onClose }: DialogProps): JSX.Element {
  const letters = count(found.total, "dead letter");
  const others = found.causeCount - CAUSES_LISTED;
  const buttons = (
    <>
      <CloseButton onClose={onClose}>Cancel</CloseButton>
      <button
        class="button danger"
        disabled={control.isBusy}
        onClick={() => control.start({ kind: "discard", search: found.id })}
      >
        <Icon name="discard" /> Discard {letters}
      </button>
    </>
  );
  return (
    <Dialog title={`Discard ${letters}?`} selection={selection} buttons={buttons} onClose={onClose}>
      <p>
        {found.total === 1 ? "It is" : "They are"} deleted permanently, and never handled. Dead letters that
        arrive later are not touched.
      </p>
      <ul class="breakdown">
        {found.causes.slice(0, CAUSES_LISTED).map((cause) => (
          <li>
            <b>{number(cause.count)}</b>{" "}
            <p title={cause.error}>
              <ErrorLine of={cause} isCause />
            </p>
          </li>
        ))}
        {others > 0 && (
          <li class="muted">
            <b>
              {number(
                found.causes.slice(0, CAUSES_LISTED).reduce((left, cause) => left - cause.count, found.total),
              )}
            </b>
            <p>of {count(others, "other cause")}</p>
          </li>
        )}
      </ul>
      {control.failure && <Notice tone="bad">{control.failure.message}</Notice>}
      <Command words="dlq discard" flags={deliberate(selection)} />
    </Dialog>
  );
}

function ExportDialog({ action: { selection }, found, onClose }: DialogProps): JSX.Element {
  const { session } = useApp();
  const buttons = (
    <>
      <CloseButton onClose={onClose}>Close</CloseButton>
      <a class="button primary" href={urlOf(`api/search/${found.id}/export`)} download>
        <Icon name="export" /> Download
      </a>
    </>
  );
  return (
    <Dialog
      title={`Export ${count(found.total, "dead letter")}`}
      selection={selection}
      buttons={buttons}
      onClose={onClose}
    >
      <p>
        A file of JSON Lines, which <code>dlq import</code> reads on any transport. The dead letters stay
        where they are.
      </p>
      {!session.reveal && (
        <Notice tone="warn">
          Redacted values stay masked in this file, and a dead letter that has one cannot be imported. For a
          backup, use the command: it writes them unmasked.
        </Notice>
      )}
      <Command words="dlq export" flags={selection} tail="> letters.jsonl" />
    </Dialog>
  );
}
