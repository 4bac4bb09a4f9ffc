import type { JSX } from "preact";
import { printable } from "../../../base/printable.js";
import { quote } from "../../../base/shell-word.js";
import { useApp } from "../context.js";
import { CopyButton } from "./copy-button.js";

/** A flag with `true` takes no value, and one with `false` or `undefined` is left out. */
export type Flags = readonly (readonly [string, string | boolean | undefined])[];

interface Props {
  readonly words: string;
  readonly subject?: string;
  readonly flags?: Flags;
  /** Shell syntax, such as a redirection. */
  readonly tail?: string;
}

/** Shows the equivalent command line, for the same queue. */
export function Command({ words, subject, flags = [], tail }: Props): JSX.Element {
  const { session, queue } = useApp();
  const all: Flags = [...flags, ["queue", queue], ...session.cli.flags];
  const spelt = all.flatMap(([name, value]) => {
    if (typeof value === "string") return `--${name} ${quote(value)}`;
    return value ? `--${name}` : [];
  });
  const parts = [`${session.cli.program} ${words}`, subject && quote(subject), ...spelt, tail].flatMap(
    (part) => (part ? printable(part) : []),
  );
  return (
    <div class="command">
      <code>{parts.flatMap((part, at) => [at > 0 && " ", <span>{part}</span>])}</code>
      <CopyButton text={parts.join(" ")} what="the command" />
    </div>
  );
}
