import type { JSX } from "preact";
import { useEffect, useMemo, useRef } from "preact/hooks";
import type { Edit, Verdict } from "../../protocol.js";
import { queryOf } from "../address.js";
import { useApp } from "../context.js";
import { highlight, lineAt } from "../parts/highlight.js";
import { Notice } from "../parts/states.js";
import { posting, type Resource, useResource } from "../requests.js";
import { REASONS } from "../words.js";

const TYPING_PAUSE_MS = 200;
const ISSUES_LISTED = 4;

/** Past this, colouring every line on each key press makes typing lag. */
const COLOURED_LINES = 2000;

/** Checks the edited dead letter `id` against the current handlers. With no id it makes no request. */
export function useCheck(id: string | null, edit: Edit): Resource<Verdict> {
  const { queue } = useApp();
  const path =
    id === null
      ? undefined
      : `check?${queryOf([
          ["queue", queue],
          ["id", id],
        ]).toString()}`;
  return useResource<Verdict>(path, { init: posting(edit), delay: TYPING_PAUSE_MS });
}

interface Props {
  readonly label: string;
  readonly hint: string;
  readonly text: string;
  /** The initial caret position. */
  readonly caret: number;
  readonly check: Resource<Verdict>;
  readonly onInput: (text: string) => void;
}

/** A plain textarea with transparent text, laid over a syntax-highlighted copy of that text. */
export function Editor({ label, hint, text, caret, check, onInput }: Props): JSX.Element {
  const area = useRef<HTMLTextAreaElement>(null);
  const frame = useRef<HTMLDivElement>(null);
  const jump = (offset: number): void => {
    const [field, box] = [area.current, frame.current];
    if (!field || !box) return;
    field.setSelectionRange(offset, offset);
    field.focus({ preventScroll: true });
    box.scrollTop =
      lineAt(field.value, offset) * parseFloat(getComputedStyle(field).lineHeight) - box.clientHeight / 3;
  };
  useEffect(() => jump(caret), []);

  const issues = !check.isLoading && check.data?.passes === false ? check.data.issues : [];
  const marked = issues.flatMap(({ at }) => (at === undefined ? [] : lineAt(text, at)));
  const copy = useMemo(() => {
    const lines = text.split("\n");
    if (lines.length > COLOURED_LINES) return `${text}\n`;
    return lines.map((line, at) => (
      <div class={marked.includes(at) ? "marked" : undefined}>
        {highlight(line)}
        {"\n"}
      </div>
    ));
  }, [text, marked.join()]);

  return (
    <div class="edit">
      <p>
        <label for="editor">{label}</label> <small id="editor-hint">{hint}</small>
      </p>
      <div class="editor" ref={frame}>
        <div>
          <pre aria-hidden="true">{copy}</pre>
          <textarea
            id="editor"
            ref={area}
            aria-describedby="editor-hint"
            wrap="off"
            spellcheck={false}
            autocapitalize="off"
            value={text}
            onInput={(event) => onInput(event.currentTarget.value)}
          />
        </div>
      </div>
      <div class={check.isLoading ? "check working" : "check"}>
        <Outcome check={check} jump={jump} />
      </div>
    </div>
  );
}

function Outcome({ check, jump }: { check: Resource<Verdict>; jump: (offset: number) => void }): JSX.Element {
  const { data: verdict, failure } = check;
  if (failure) return <Notice tone="bad">{failure.message}</Notice>;
  if (verdict === undefined) return <Notice>Checking…</Notice>;
  if (verdict.passes)
    return (
      <Notice tone="good">
        <strong>It passes</strong> every check, and reaches a step.
      </Notice>
    );
  const { reason, error, issues } = verdict;
  return (
    <Notice tone="bad">
      <strong>{REASONS[reason].means}.</strong> {issues.length === 0 && error}
      {issues.slice(0, ISSUES_LISTED).map(({ path, message, at }) => (
        <p>
          {path !== "" &&
            (at === undefined ? (
              <code>{path}</code>
            ) : (
              <button class="link" title="Go there" onClick={() => jump(at)}>
                <code>{path}</code>
              </button>
            ))}{" "}
          {message}
        </p>
      ))}
      {issues.length > ISSUES_LISTED && <p>and {issues.length - ISSUES_LISTED} more</p>}
    </Notice>
  );
}
