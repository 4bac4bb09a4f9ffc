// C0 and C1 controls, line separators, and the marks that reorder text on screen.
// eslint-disable-next-line no-control-regex
const CONTROLS = /[\u0000-\u001f\u007f-\u009f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;

function escape(char: string): string {
  return `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
}

/**
 * Text from a message, made safe for one line of a terminal. The escapes are JSON's, so the output of
 * `JSON.stringify` keeps its meaning.
 */
export function printable(text: string): string {
  return text.replace(CONTROLS, escape);
}

/** Like `printable`, but keeps line breaks and tabs. */
export function printableLines(text: string): string {
  return text.replace(CONTROLS, (char) => (char === "\n" || char === "\t" ? char : escape(char)));
}
