import stringWidth from "string-width";
import { printable } from "../../base/printable.js";
import { paint, print, type Style } from "./print.js";

export interface Column {
  readonly title: string;
  readonly alignRight?: boolean;
  /** Whether the column may be truncated to fit a terminal. Never set this for an id. */
  readonly shrinks?: boolean;
  readonly style?: Style;
}

const GAP = "  ";
const NARROWEST = 12;
const SAMPLE_ROWS = 50;

/** A heading and one line for each row. Cells are made printable here. */
export function table(columns: readonly Column[], rows: readonly (readonly string[])[]): string[] {
  const line = rowFormat(columns, rows);
  return [line.heading, ...rows.map(line.format)];
}

/** A table that is printed as its rows come, in bounded memory. The first rows size the columns. */
export class StreamedTable {
  readonly #columns: readonly Column[];
  readonly #sample: (readonly string[])[] = [];
  #format: ((row: readonly string[]) => string) | undefined;

  constructor(columns: readonly Column[]) {
    this.#columns = columns;
  }

  async add(row: readonly string[]): Promise<void> {
    if (this.#format) await print(this.#format(row));
    else if (this.#sample.push(row) === SAMPLE_ROWS) await this.end();
  }

  /** Prints the rows that are still held. With no rows there is no heading either. */
  async end(): Promise<void> {
    if (this.#format || this.#sample.length === 0) return;
    const { heading, format } = rowFormat(this.#columns, this.#sample);
    this.#format = format;
    await print([heading, ...this.#sample.map(format)].join("\n"));
  }
}

function rowFormat(
  columns: readonly Column[],
  sample: readonly (readonly string[])[],
): { heading: string; format: (row: readonly string[]) => string } {
  const widths = columns.map(({ title }, at) =>
    sample.reduce((widest, row) => Math.max(widest, stringWidth(cellText(row[at]))), title.length),
  );
  const room = process.stdout.isTTY ? process.stdout.columns - GAP.length * (columns.length - 1) : Infinity;
  for (let excess = widths.reduce((sum, width) => sum + width, 0) - room; excess > 0; excess--) {
    const candidates = widths.map((width, at) => (columns[at]?.shrinks && width > NARROWEST ? width : 0));
    const widest = Math.max(...candidates);
    if (widest === 0) break;
    widths[candidates.indexOf(widest)] = widest - 1;
  }
  const line = (row: readonly string[], style?: Style): string =>
    columns
      .map((column, at) => {
        const width = widths[at] ?? 0;
        const whole = cellText(row[at]);
        const text = column.shrinks && room < Infinity ? cut(whole, width) : whole;
        const padding = " ".repeat(Math.max(width - stringWidth(text), 0));
        const ink = style ?? column.style;
        const painted = ink ? paint(ink, text) : text;
        return column.alignRight ? padding + painted : painted + padding;
      })
      .join(GAP)
      .trimEnd();
  return {
    heading: line(
      columns.map(({ title }) => title.toUpperCase()),
      "dim",
    ),
    format: (row) => line(row),
  };
}

function cellText(cell = ""): string {
  return printable(cell.slice(0, 1000).replace(/\s*\n\s*/g, " "));
}

/** Truncates `text` to at most `width` terminal columns. */
export function cut(text: string, width: number): string {
  if (stringWidth(text) <= width) return text;
  let kept = "";
  let used = 1;
  for (const char of text) {
    used += stringWidth(char);
    if (used > width) break;
    kept += char;
  }
  return `${kept}…`;
}
