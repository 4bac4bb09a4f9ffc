import { peakMB, type Result } from "./workload.js";

/** Starts when it is made. */
export class Stopwatch {
  readonly #cpu = process.cpuUsage();
  readonly #start = performance.now();

  stop(handled: number): Result {
    const seconds = (performance.now() - this.#start) / 1000;
    const { user, system } = process.cpuUsage(this.#cpu);
    return { rate: handled / seconds, handled, cpuMicrosEach: (user + system) / handled, peakMB: peakMB() };
  }
}
