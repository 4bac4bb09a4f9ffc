import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { Icon } from "./icon.js";

/** Renders nothing on plain HTTP outside loopback, where browsers do not allow clipboard access. */
export function CopyButton({ text, what }: { text: string; what: string }): JSX.Element | null {
  const [state, setState] = useState<"copy" | "check" | "alert">("copy");
  useEffect(() => {
    const timer = setTimeout(() => setState("copy"), 1500);
    return () => clearTimeout(timer);
  }, [state]);
  if (!isSecureContext) return null;
  const label = { copy: `Copy ${what}`, check: "Copied", alert: "The browser refused to copy" }[state];
  const copy = (): void =>
    void navigator.clipboard.writeText(text).then(
      () => setState("check"),
      () => setState("alert"),
    );
  return (
    <button type="button" class="button quiet square small" aria-label={label} title={label} onClick={copy}>
      <Icon name={state} />
    </button>
  );
}
