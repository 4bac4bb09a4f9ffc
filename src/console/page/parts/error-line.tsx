import type { JSX } from "preact";
import { printable } from "../../../base/printable.js";
import type { Reason } from "../../../records/letter.js";

interface Props {
  readonly of: { readonly reason: Reason | undefined; readonly error: string };
  /**
   * Shows only the first issue, which defines the cause. The others belong only to the sample dead letter.
   */
  readonly isCause?: boolean;
}

/** An error on one line. That of an invalid payload leads with its first issue, not with the type's name. */
export function ErrorLine({ of: { reason, error }, isCause }: Props): JSX.Element {
  const line = printable(error.replace(/\s+/g, " "));
  const [, path, message, rest] = /^Invalid \S+: (?:(\S+): )?(.*?)(?:; (.*))?$/.exec(line) ?? [];
  if (reason !== "invalid" || message === undefined) return <>{line}</>;
  return (
    <>
      {path !== undefined && <code class="path">{/^[a-z]/.test(message) ? path : `${path}:`}</code>} {message}
      {rest !== undefined && !isCause && <span class="muted">; {rest}</span>}
    </>
  );
}
