import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { Icon } from "./icon.js";

const KEY = "postroom-theme";
const root = document.documentElement;

export function restoreTheme(): void {
  try {
    root.dataset.theme = localStorage.getItem(KEY) ?? "auto";
  } catch {
    // A browser may forbid storage. The system's theme will do.
  }
}

/** Switching back to the system's theme follows the system again. */
export function ThemeSwitch(): JSX.Element {
  const [theme, setTheme] = useState(root.dataset.theme);
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const other = (theme === "dark" || theme === "light" ? theme : system) === "dark" ? "light" : "dark";
  const flip = (): void => {
    const next = other === system ? "auto" : other;
    root.dataset.theme = next;
    setTheme(next);
    localStorage.setItem(KEY, next);
  };
  const label = `Switch to the ${other} theme`;
  return (
    <button class="button quiet square" aria-label={label} title={label} onClick={flip}>
      <Icon name={other} />
    </button>
  );
}
