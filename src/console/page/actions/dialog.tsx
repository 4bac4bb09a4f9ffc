import type { ComponentChildren, JSX } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import type { Found } from "../../protocol.js";
import type { Selection } from "../address.js";
import { useApp } from "../context.js";
import { Icon } from "../parts/icon.js";
import type { Action } from "./action.js";
import type { JobControl } from "./job.js";

/** The props of each action's dialog. */
export interface DialogProps {
  readonly action: Action;
  readonly found: Found;
  /** For the replay or the discard itself. */
  readonly control: JobControl;
  readonly onClose: () => void;
}

interface Props {
  readonly title: string;
  readonly selection: Selection;
  readonly isWide?: boolean;
  /**
   * The dialog has unsaved input, so the first Escape is ignored. The browser always lets a second one close
   * it.
   */
  readonly hasDraft?: boolean;
  /** The one marked `data-first` gets the focus. */
  readonly buttons: ComponentChildren;
  readonly children: ComponentChildren;
  readonly onClose: () => void;
}

/** The browser's own modal dialog, which holds the focus and closes on Escape. */
export function Dialog({
  title,
  selection,
  isWide,
  hasDraft,
  buttons,
  children,
  onClose,
}: Props): JSX.Element {
  const { queue } = useApp();
  const ids = selection.filter(([field]) => field === "id");
  const named = ids.length > 1 ? selection.filter(([field]) => field !== "id") : selection;
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    const element = dialog.current;
    element?.showModal();
    element?.querySelector<HTMLElement>("[data-first]")?.focus();
    // Closing it hands the focus back to the button that opened it.
    return () => element?.close();
  }, []);
  useLayoutEffect(() => {
    // The focused button has gone or been disabled, as when a replay starts.
    if (!dialog.current?.querySelector(":focus:not(:disabled)"))
      dialog.current?.querySelector<HTMLElement>("[data-first]")?.focus();
  }, [title]);
  return (
    <dialog
      ref={dialog}
      class={isWide ? "wide" : undefined}
      aria-labelledby="dialog-title"
      onCancel={(event) => (hasDraft && event.cancelable ? event.preventDefault() : onClose())}
    >
      <header>
        <div>
          <h2 id="dialog-title">{title}</h2>
          <p>
            {selection.length === 0 ? "All in queue" : "Queue"} <code>{queue}</code>
            {ids.length > 1 && ` · ${ids.length} selected by id`}
            {named.map(([field, value]) => (
              <span>
                {" · "}
                {field} <code>{value}</code>
              </span>
            ))}
          </p>
        </div>
        <button class="button quiet square" aria-label="Close the dialog" onClick={onClose}>
          <Icon name="close" />
        </button>
      </header>
      <div class="content">{children}</div>
      <footer>{buttons}</footer>
    </dialog>
  );
}

export function CloseButton({ onClose, children }: { onClose: () => void; children: string }): JSX.Element {
  return (
    <button class="button" data-first onClick={onClose}>
      {children}
    </button>
  );
}
