import { type DestinationStream, levels } from "pino";
import { printable, printableLines } from "../../base/printable.js";
import { paint, type Style } from "./print.js";

interface LogLine {
  readonly level: number;
  readonly time: number;
  readonly msg?: string;
  readonly error?: unknown;
  readonly err?: unknown;
}

const UNSHOWN = new Set(["level", "time", "msg", "pid", "hostname", "error", "err"]);
const STACK_LINES = 3;

/** Formats pino's JSON lines for a terminal. */
export const readableLog: DestinationStream = {
  write(json) {
    const line = JSON.parse(json) as LogLine;
    const ink = (style: Style, text: string): string => paint(style, text, process.stderr);
    const level = (levels.labels[line.level] ?? "log").toUpperCase().padEnd(5);
    const fields = Object.entries(line)
      .filter(([name, value]) => !UNSHOWN.has(name) && value !== null && value !== "")
      .map(([name, value]) => `${name}=${typeof value === "string" ? value : JSON.stringify(value)}`);
    const head = [
      ink("dim", new Date(line.time).toTimeString().slice(0, 8)),
      ink(line.level >= 50 ? "red" : line.level >= 40 ? "yellow" : "green", level),
      printable(line.msg ?? ""),
      ink("dim", printable(fields.join(" "))),
    ];
    const detail = errorLines(line.error ?? line.err).map(
      (text) => `\n         ${printableLines(text.trim())}`,
    );
    process.stderr.write(`${head.join(" ")}${detail.join("")}\n`);
  },
};

function errorLines(error: unknown): string[] {
  if (error === undefined) return [];
  if (typeof error === "string") return [error];
  const { message, stack } = Object(error) as { message?: unknown; stack?: unknown };
  if (typeof message !== "string") return [JSON.stringify(error)];
  const frames = typeof stack === "string" ? stack.split("\n").filter((text) => /^\s+at /.test(text)) : [];
  return [message, ...frames.slice(0, STACK_LINES)];
}
