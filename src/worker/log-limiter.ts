const WINDOW = 10_000;
const LINES_OF_A_KIND = 5;
const KINDS = 50;

/** The kind under which lines are counted once a window has seen too many kinds. */
const OTHER = "other";

/** Lets the first few lines of each kind through in each window, and counts the rest. */
export class LogLimiter {
  readonly #counts = new Map<string, number>();
  readonly #report: (kind: string, held: number) => void;
  #timer: NodeJS.Timeout | undefined;

  constructor(report: (kind: string, held: number) => void) {
    this.#report = report;
  }

  admits(kind: string): boolean {
    this.#timer ??= setTimeout(() => this.flush(), WINDOW).unref();
    const name = this.#counts.has(kind) || this.#counts.size < KINDS ? kind : OTHER;
    const count = (this.#counts.get(name) ?? 0) + 1;
    this.#counts.set(name, count);
    return count <= LINES_OF_A_KIND;
  }

  /** Reports what was held back, and opens a new window. */
  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    for (const [kind, count] of this.#counts) {
      if (count > LINES_OF_A_KIND) this.#report(kind, count - LINES_OF_A_KIND);
    }
    this.#counts.clear();
  }
}
