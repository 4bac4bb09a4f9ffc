import { once } from "node:events";
import { styleText } from "node:util";
import { printable, printableLines } from "../../base/printable.js";

export type Style = "bold" | "dim" | "red" | "green" | "yellow" | "cyan";

/** Colour, if the stream is a terminal that wants it. Make message text `printable` first. */
export function paint(style: Style, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return stream.isTTY && stream.hasColors() ? styleText(style, text, { validateStream: false }) : text;
}

/** A line of the result. Await it in a loop, so that a slow reader does not fill the memory. */
export async function print(line = ""): Promise<void> {
  if (!process.stdout.write(`${line}\n`)) await once(process.stdout, "drain");
}

export function printJson(value: unknown): Promise<void> {
  return print(printable(JSON.stringify(value)));
}

/** A line for the person, on standard error, so that it stays out of a piped result. */
export function note(text: string, style?: Style): void {
  const line = printableLines(text);
  process.stderr.write(`${style ? paint(style, line, process.stderr) : line}\n`);
}
