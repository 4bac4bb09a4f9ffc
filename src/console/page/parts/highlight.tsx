import type { ComponentChildren } from "preact";

const TOKEN = /("(?:[^"\\]|\\.)*")(\s*:)?|(-?\d[\d.eE+-]*)|\b(?:true|false|null)\b/g;

/** Longer lines stay plain: the pattern is slow on a long string with no end. */
const LONGEST = 4000;

/** One line of JSON in colour. It is never parsed, so every number stays as it was written. */
export function highlight(line: string): ComponentChildren {
  if (line.length > LONGEST) return line;
  const parts: ComponentChildren[] = [];
  let end = 0;
  for (const { 0: whole, 1: text, 2: colon, 3: digits, index } of line.matchAll(TOKEN)) {
    const token = text ?? whole;
    const kind = colon
      ? "key"
      : text === '"[redacted]"'
        ? "masked"
        : text
          ? "text"
          : digits
            ? "number"
            : "word";
    parts.push(line.slice(end, index), <span class={`json-${kind}`}>{token}</span>);
    end = index + token.length;
  }
  return [...parts, line.slice(end)];
}

/** Counted from 0. */
export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split("\n").length - 1;
}
