import type { JSX } from "preact";
import type { Reason } from "../../../records/letter.js";
import { ago, moment, REASONS, span } from "../words.js";

export function ReasonTag({ reason }: { reason: Reason }): JSX.Element {
  return (
    <span class="tag" data-reason={reason} title={REASONS[reason].means}>
      {reason}
    </span>
  );
}

export function Ago({ at }: { at: string }): JSX.Element {
  return (
    <time dateTime={at} title={moment(at)}>
      {ago(at)}
    </time>
  );
}

export function Due({ at }: { at: string }): JSX.Element {
  const left = Date.parse(at) - Date.now();
  return (
    <time dateTime={at} title={moment(at)}>
      {left > 0 ? `in ${span(left)}` : ago(at)}
    </time>
  );
}
