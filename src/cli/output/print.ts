import { once } from "node:events";
import { styleText } from "node:util";
import { printable, printableLines } from "../../base/printable.js";
import { jsonPieces } from "../../records/large-json.js";

export type Style = "bold" | "dim" | "red" | "green" | "yellow" | "cyan";

/** Colour, if the stream is a terminal that wants it. Make message text `printable` first. */
export function paint(style: Style, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return stream.isTTY && stream.hasColors() ? styleText(style, text, { validateStream: false }) : text;
}

/** Standard output was closed by its reader, as `head` does after ten lines. */
export class OutputClosed extends Error {}

let failure: Error | undefined;

/**
 * Notes a failed write, so that the next `print` ends the command. Exiting on the error itself would let a
 * `console.log` in a handler end a worker in the middle of that handler.
 */
export function watchOutput(): void {
  process.stdout.on("error", (error: NodeJS.ErrnoException) => {
    failure ??= error.code === "EPIPE" ? new OutputClosed() : error;
  });
  process.stderr.on("error", () => undefined);
}

export function outputError(): Error | undefined {
  return failure;
}

/** A line of the result. Await it in a loop, so that a slow reader does not fill the memory. */
export function print(line = ""): Promise<void> {
  return write(`${line}\n`);
}

/** Like `print`, for a line that is too long to hold in one string. */
export async function printPieces(pieces: Iterable<string>): Promise<void> {
  for (const piece of pieces) await write(piece);
  await print();
}

async function write(text: string): Promise<void> {
  if (!failure && !process.stdout.write(text)) await once(process.stdout, "drain").catch(() => undefined);
  if (failure) throw failure;
}

export async function printJson(value: unknown): Promise<void> {
  let last: string | undefined;
  for (const piece of jsonPieces(value)) {
    if (last !== undefined) await write(last);
    last = printable(piece);
  }
  await print(last);
}

/** A message for the user, on standard error, so that it stays out of a piped result. */
export function note(text: string, style?: Style): void {
  const line = printableLines(text);
  process.stderr.write(`${style ? paint(style, line, process.stderr) : line}\n`);
}
