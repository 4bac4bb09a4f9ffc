import type { JSX } from "preact";
import type { Found, Opened } from "../../protocol.js";
import type { Selection } from "../address.js";
import { useApp } from "../context.js";
import type { Flags } from "../parts/command.js";
import { Icon } from "../parts/icon.js";

const TITLES = { export: "Export", discard: "Discard", edit: "Edit", "dry-run": "Dry run", replay: "Replay" };
const HARMLESS = ["export", "dry-run"] as const;

/** An action on one dead letter, a cause or a search. */
export interface Action {
  readonly kind: keyof typeof TITLES;
  readonly selection: Selection;
  /** The search on the screen. Without it, the dialog makes its own. */
  readonly found?: Found | undefined;
  /** The dead letter on the screen. */
  readonly opened?: Opened | undefined;
}

interface Props extends Omit<Action, "kind"> {
  readonly disabled?: boolean;
  /** Icons only, in a row of a list. It names the row for a screen reader. */
  readonly compactFor?: string;
}

export function ActionButtons({ disabled, compactFor, ...target }: Props): JSX.Element {
  const { session, begin } = useApp();
  const kinds = session.readOnly ? HARMLESS : (Object.keys(TITLES) as Action["kind"][]);
  return (
    <div class="actions">
      {kinds.map((kind) => (
        <button
          key={kind}
          class={compactFor ? "button quiet square" : kind === "replay" ? "button primary" : "button"}
          disabled={disabled}
          aria-haspopup="dialog"
          {...(compactFor && { title: TITLES[kind], "aria-label": `${TITLES[kind]} ${compactFor}` })}
          onClick={() => begin({ kind, ...target })}
        >
          <Icon name={kind} /> {!compactFor && TITLES[kind]}
        </button>
      ))}
    </div>
  );
}

/** Adds `--all` to an empty selection, since commands that change dead letters require it. */
export function deliberate(selection: Selection): Flags {
  return selection.length === 0 ? [["all", true]] : selection;
}
