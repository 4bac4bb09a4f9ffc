import { useEffect } from "preact/hooks";

/**
 * `/` goes to the search field; `j` and `k` to the next and the previous link that is marked `data-row`. `x` ticks
 * the row that has the focus.
 */
export function useShortcuts(): void {
  useEffect(() => {
    addEventListener("keydown", onKey);
    return () => removeEventListener("keydown", onKey);
  }, []);
}

function onKey(event: KeyboardEvent): void {
  const isTyping =
    event.target instanceof Element &&
    event.target.closest("input:not([type=checkbox]), textarea, select, dialog");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  const rows = Array.from(document.querySelectorAll<HTMLElement>("[data-row]"));
  const line = document.activeElement?.closest(".row");
  const at = rows.findIndex((row) => line?.contains(row));
  if (event.key === "x") line?.querySelector<HTMLElement>("[type=checkbox]")?.click();
  const targets: Record<string, HTMLElement | null | undefined> = {
    "/": document.querySelector<HTMLElement>("input[type=search]"),
    j: rows[at + 1],
    k: rows[at - 1],
  };
  const target = targets[event.key];
  if (!target) return;
  event.preventDefault();
  target.focus();
}
