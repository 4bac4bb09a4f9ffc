import type { JSX } from "preact";
import { useMemo, useState } from "preact/hooks";
import { printable } from "../../../base/printable.js";
import type { Mark, PayloadView } from "../../../dead-letters/payload-view.js";
import { highlight, lineAt } from "../parts/highlight.js";
import { Icon } from "../parts/icon.js";
import { count } from "../words.js";

type Marked = Pick<PayloadView, "text" | "marks">;

/** A payload of more lines is folded down to what failed. */
const SHORT = 40;
const CONTEXT = 3;
const UNFOLDED_AT_ONCE = 1000;

/** The payload as the server indented it, with each issue under its line. */
export function Payload({ view }: { view: Marked }): JSX.Element {
  const { lines, marks, kept } = useMemo(() => layOut(view), [view.text]);
  const [unfolded, setUnfolded] = useState<readonly (readonly [from: number, to: number])[]>([]);
  const isShown = (at: number): boolean =>
    kept.has(at) || unfolded.some(([from, to]) => at >= from && at < to);

  const rows: JSX.Element[] = [];
  for (let at = 0; at < lines.length;) {
    const from = at++;
    while (!isShown(from) && at < lines.length && !isShown(at)) at++;
    const line = lines[from] ?? "";
    if (at - from === 1) {
      rows.push(<Line key={from} at={from} text={line} marks={marks.get(from)} />);
      continue;
    }
    const range = [from, Math.min(at, from + UNFOLDED_AT_ONCE)] as const;
    rows.push(
      <button key={`fold ${from}`} class="fold" onClick={() => setUnfolded([...unfolded, range])}>
        <Icon name="fold" /> {count(at - from, "more line")}
      </button>,
    );
  }
  return <div class="payload">{rows}</div>;
}

function Line({
  at,
  text,
  marks,
}: {
  at: number;
  text: string;
  marks: readonly Mark[] | undefined;
}): JSX.Element {
  const indent = `${indentOf(text)}ch`;
  return (
    <div class={marks ? "line marked" : "line"} data-number={at + 1} style={{ "--indent": indent }}>
      <code>{highlight(printable(text))}</code>
      {marks?.map(({ path, message, missing }) => (
        <p class="mark">
          <Icon name="alert" />
          <span>
            {missing ? (
              <>
                <b>{path}</b> {/missing/.test(message) ? message : `is missing: ${message}`}
              </>
            ) : (
              message
            )}
          </span>
        </p>
      ))}
    </div>
  );
}

/** Keeps each marked line, its neighbours and the opening lines of its parents. Without marks, keeps the start. */
function layOut(view: Marked): { lines: string[]; marks: Map<number, Mark[]>; kept: Set<number> } {
  const lines = view.text.split("\n");
  const marks = new Map<number, Mark[]>();
  for (const mark of view.marks) {
    const at = lineAt(view.text, mark.start);
    marks.set(at, [...(marks.get(at) ?? []), mark]);
  }
  const start = marks.size === 0 || lines.length <= SHORT ? SHORT : 1;
  const kept = new Set([...Array.from({ length: start }, (_, at) => at), lines.length - 1]);
  for (const line of marks.keys()) {
    for (let at = line - CONTEXT; at <= line + CONTEXT; at++) kept.add(at);
    for (let at = line, depth = Infinity; at >= 0; at--) {
      const indent = indentOf(lines[at] ?? "");
      if (indent < depth) kept.add(at);
      depth = Math.min(depth, indent);
    }
  }
  return { lines, marks, kept };
}

function indentOf(line: string): number {
  return line.length - line.trimStart().length;
}
