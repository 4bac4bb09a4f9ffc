import { duration } from "./words.js";

const REDRAW = 100;
const WIDTH = 24;

/** Progress and time left, on standard error. It shows only on a terminal, and only for work that takes a while. */
export class ProgressBar {
  readonly #label: string;
  readonly #start = performance.now();
  #drawAt = this.#start + 3 * REDRAW;
  #isShown = false;

  constructor(label: string) {
    this.#label = label;
  }

  /** Cheap enough to call for every item. `detail` says it in the user's units, such as "1,200 of 5,000". */
  update(done: number, total: number, detail?: () => string): void {
    const { stderr } = process;
    if (!stderr.isTTY || performance.now() < this.#drawAt) return;
    const now = performance.now();
    this.#drawAt = now + REDRAW;
    const share = total > 0 ? Math.min(done / total, 1) : 0;
    const bar = "█".repeat(Math.round(share * WIDTH)).padEnd(WIDTH, "░");
    const left = share > 0 && `${duration(Math.max(((now - this.#start) * (1 - share)) / share, 1000))} left`;
    const line = [`${this.#label} ${bar} ${Math.floor(share * 100)}%`, detail?.(), left]
      .filter(Boolean)
      .join("  ");
    stderr.write(`\r${line.slice(0, (stderr.columns || 80) - 1)}\x1b[K`);
    this.#isShown = true;
  }

  /** Call this before printing anything else. The next update draws it again. */
  clear(): void {
    if (this.#isShown) process.stderr.write("\r\x1b[K");
    this.#isShown = false;
  }
}
