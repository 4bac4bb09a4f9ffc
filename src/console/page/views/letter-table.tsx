import type { JSX } from "preact";
import { useRef } from "preact/hooks";
import type { Row } from "../../protocol.js";
import { here } from "../address.js";
import { ErrorLine } from "../parts/error-line.js";
import { Ago, ReasonTag } from "../parts/tags.js";
import { count } from "../words.js";

interface Props {
  readonly rows: readonly Row[];
  /** The ids of the ticked rows. */
  readonly chosen: readonly string[];
  readonly onChoose: (ids: readonly string[]) => void;
}

/** A page of dead letters, each with a checkbox. Shift and a click ticks or clears a range. */
export function LetterTable({ rows, chosen, onChoose }: Props): JSX.Element {
  const ids = rows.map(({ id }) => id);
  const anchor = useRef("");
  const toggle = (id: string, isRange: boolean): void => {
    const at = ids.indexOf(id);
    const from = isRange && ids.includes(anchor.current) ? ids.indexOf(anchor.current) : at;
    const range = ids.slice(Math.min(from, at), Math.max(from, at) + 1);
    anchor.current = id;
    onChoose(ids.filter((each) => (range.includes(each) ? !chosen.includes(id) : chosen.includes(each))));
  };
  const isAll = chosen.length > 0 && chosen.length === ids.length;
  return (
    <table class="list letters">
      <thead>
        <tr>
          <th class="tick">
            <label>
              <input
                type="checkbox"
                aria-label="Select every row of this page"
                checked={isAll}
                indeterminate={chosen.length > 0 && !isAll}
                onChange={() => onChoose(isAll ? [] : ids)}
              />
            </label>
          </th>
          <th class="name">Type and key</th>
          <th>Error</th>
          <th class="id">Message id</th>
          <th class="state">Reason</th>
          <th class="time">Failed</th>
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={row.id} class={chosen.includes(row.id) ? "row chosen" : "row"}>
            <td class="tick">
              <label>
                <input
                  type="checkbox"
                  aria-label={`Select message ${row.messageId}`}
                  checked={chosen.includes(row.id)}
                  onClick={(event) => toggle(row.id, event.shiftKey)}
                />
              </label>
            </td>
            <td class="name">
              <a class="row-link" data-row href={here({ letter: row.id })}>
                {row.type || "No type"}
              </a>
              {row.key !== null && <code>{row.key}</code>}
            </td>
            <td class="text">
              <p>
                <ErrorLine of={row} />
              </p>
            </td>
            <td class="id">
              <code title={row.messageId}>{row.messageId}</code>
            </td>
            <td class="state">
              <ReasonTag reason={row.reason} />
              {row.step !== null && <code>{row.step}</code>}
            </td>
            <td class="time">
              <Ago at={row.failedAt} />
              {row.replays > 0 && <small>after {count(row.replays, "replay")}</small>}
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
