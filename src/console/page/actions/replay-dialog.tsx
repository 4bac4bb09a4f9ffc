import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import type { Edit } from "../../protocol.js";
import { useApp } from "../context.js";
import { Command, type Flags } from "../parts/command.js";
import { Icon } from "../parts/icon.js";
import { Segments } from "../parts/segments.js";
import { Notice, Skeleton } from "../parts/states.js";
import { count, number } from "../words.js";
import { deliberate } from "./action.js";
import { CloseButton, Dialog, type DialogProps } from "./dialog.js";
import { Editor, useCheck } from "./editor.js";
import { Forecast } from "./forecast.js";
import { type JobControl, useJob } from "./job.js";
import { Progress, ProgressDialog } from "./progress.js";

const EMPTY_PATCH = "{\n  \n}";

type Mode = "stored" | "body" | "patch";

const MODES = [
  ["stored", "As stored"],
  ["body", "Edit the payload"],
  ["patch", "With a patch"],
] as const;

/** Dry run, edit and replay are one dialog, since each leads to the next. */
export function ReplayDialog(props: DialogProps): JSX.Element {
  const { action, found, control, onClose } = props;
  const { opened, selection } = action;
  const { readOnly } = useApp().session;
  // A binary body cannot be edited as text, but it can be replaced.
  const stored = opened && !opened.body?.isTextCut ? (opened.payload?.text ?? opened.body?.text ?? "") : null;
  const [mode, setMode] = useState<Mode>(
    action.kind !== "edit" ? "stored" : stored === null ? "patch" : "body",
  );
  const [texts, setTexts] = useState({ body: stored ?? "", patch: EMPTY_PATCH });
  const [rate, setRate] = useState("");
  const [restart, setRestart] = useState(false);
  const edit: Edit = { restart, ...(mode !== "stored" && { [mode]: texts[mode] }) };
  const check = useCheck(mode === "stored" ? null : found.oldestId, edit);

  const trial = useJob();
  const tryOut = (): void => trial.start({ kind: "dry-run", search: found.id, ...edit });
  useEffect(() => {
    if (action.kind === "dry-run") tryOut();
  }, []);
  // A dry run's result is valid only for the edit that it tried, so any change clears it.
  const change = <T,>(set: (value: T) => void, value: T): void => {
    trial.forget();
    set(value);
  };

  if (control.job) return <ProgressDialog {...props} job={control.job} />;

  const isRateValid = rate.trim() === "" || (/^\d*\.?\d+$/.test(rate.trim()) && Number(rate) > 0);
  const isEditRefused = mode !== "stored" && check.failure?.status === 400;
  const flags: Flags = [
    ...deliberate(selection),
    ["patch", mode === "patch" && texts.patch.replace(/\s*\n\s*/g, "")],
    ["body", mode === "body" && "edited.json"],
    ["restart", restart],
  ];
  const letters = count(found.total, "dead letter");
  const replay = (): void => {
    trial.forget();
    control.start({
      kind: "replay",
      search: found.id,
      ...edit,
      ...(rate.trim() !== "" && { rate: Number(rate) }),
    });
  };
  const buttons = (
    <>
      <CloseButton onClose={onClose}>Cancel</CloseButton>
      <button class="button" disabled={isEditRefused} onClick={tryOut}>
        <Icon name="dry-run" /> Dry run
      </button>
      {!readOnly && (
        <button
          class="button primary"
          disabled={control.isBusy || !isRateValid || isEditRefused}
          onClick={replay}
        >
          <Icon name="replay" /> Replay {letters}
        </button>
      )}
    </>
  );

  return (
    <Dialog
      title={`${readOnly ? "Dry run of" : mode === "stored" ? "Replay" : "Edit and replay"} ${letters}`}
      selection={selection}
      isWide
      hasDraft={texts.body !== (stored ?? "") || texts.patch !== EMPTY_PATCH}
      buttons={buttons}
      onClose={onClose}
    >
      <Segments
        label="What to send"
        choices={MODES.filter(([each]) => each !== "body" || stored !== null)}
        chosen={mode}
        onChoose={(next) => change(setMode, next)}
      />
      {mode !== "stored" && (
        <Editor
          key={mode}
          label={mode === "body" ? "Payload" : "Merge patch"}
          hint={
            mode === "patch"
              ? `Merged into each payload; null removes a field.${found.total > 1 ? " As you type, it is tried on the oldest dead letter." : ""}`
              : opened?.letter.masked
                ? 'Where you leave "[redacted]", the stored value is sent.'
                : "Checked against the current handlers as you type."
          }
          text={texts[mode]}
          caret={mode === "patch" ? EMPTY_PATCH.lastIndexOf("\n") : (opened?.payload?.marks[0]?.start ?? 0)}
          check={check}
          onInput={(text) => change(setTexts, { ...texts, [mode]: text })}
        />
      )}
      <DryRun trial={trial} flags={flags} />
      <div class="options">
        {found.total > 1 && !readOnly && (
          <label>
            At most
            <input
              inputMode="decimal"
              placeholder="no limit"
              aria-invalid={!isRateValid}
              value={rate}
              onInput={(event) => setRate(event.currentTarget.value)}
            />
            dead letters a second
          </label>
        )}
        <label>
          <input
            type="checkbox"
            checked={restart}
            onChange={(event) => change(setRestart, event.currentTarget.checked)}
          />
          Run completed steps again
        </label>
      </div>
      {!isRateValid && <Notice tone="bad">The rate must be a number above 0, such as 200 or 0.5.</Notice>}
      {control.failure && <Notice tone="bad">{control.failure.message}</Notice>}
      <Command words="dlq replay" flags={[...flags, ["rate", isRateValid && (rate.trim() || false)]]} />
    </Dialog>
  );
}

function DryRun({ trial, flags }: { trial: JobControl; flags: Flags }): JSX.Element | null {
  const { job, isBusy, stop } = trial;
  const panel = useRef<HTMLElement>(null);
  useEffect(() => {
    panel.current?.scrollIntoView({ block: "nearest" });
  }, [isBusy]);
  const error = trial.failure?.message ?? job?.error;
  if (error !== undefined)
    return (
      <Notice tone="bad">
        <strong>The dry run failed.</strong> {error}
      </Notice>
    );
  if (job === undefined && !isBusy) return null;
  const { wouldPass = 0, wouldFail = 0 } = job?.result ?? {};
  return (
    <section class="dry-run" aria-label="Dry run" ref={panel}>
      {job === undefined ? (
        <Skeleton rows={1} />
      ) : isBusy ? (
        <Progress job={job} onStop={stop} />
      ) : (
        <>
          <p class="totals" role="status">
            <span>{job.state === "stopped" ? "Dry run, stopped early" : "Dry run"}</span>{" "}
            <span class={wouldPass > 0 ? "good" : "muted"}>
              <b>{number(wouldPass)}</b> would pass
            </span>{" "}
            <span class={wouldFail > 0 ? "bad" : "muted"}>
              <b>{number(wouldFail)}</b> would fail
            </span>
          </p>
          <Forecast causes={job.forecast ?? []} pass="pass" fail="fail" />
          <small>
            Nothing was changed. Passing means reaching a step; no handler ran. Restart the console to try
            code that has changed.
          </small>
          <Command words="dlq replay" flags={[...flags, ["dry-run", true]]} />
        </>
      )}
    </section>
  );
}
