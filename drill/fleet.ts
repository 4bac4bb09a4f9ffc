import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { openSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const CLI = fileURLToPath(new URL("../dist/cli/main.js", import.meta.url));

/** The status with which a message of the drill ends its worker. */
const PLANNED_EXIT = 70;
const STOPS_WITHIN = 30_000;

/** The grace period is shorter than many of the steps, so that a SIGTERM has work to return to the queue. */
export function workerCommand(url: string, handlers: URL): string[] {
  return [CLI, "worker", "--url", url, "--handlers", fileURLToPath(handlers), "--grace", "20ms"];
}

/** Node processes under a supervisor that restarts them. Each is given by its arguments. */
export class Fleet {
  /** Unexpected behaviour of the processes, such as an exit that nobody requested. */
  readonly complaints: string[] = [];
  readonly #dir: string;
  readonly #commands: readonly string[][];
  readonly #log: number;
  readonly #workers: ChildProcess[] = [];
  readonly #signalled = new WeakSet<ChildProcess>();
  #isOver = false;

  constructor(dir: string, commands: readonly string[][]) {
    this.#dir = dir;
    this.#commands = commands;
    this.#log = openSync(join(dir, "workers.log"), "a");
    process.on("exit", () => this.#workers.forEach((worker) => worker.kill("SIGKILL")));
    commands.forEach((_, slot) => this.#start(slot));
  }

  pid(slot: number): number | undefined {
    return this.#workers[slot].pid;
  }

  /** Resolves once it has ended. */
  async signal(slot: number, signal: "SIGTERM" | "SIGKILL"): Promise<void> {
    const worker = this.#workers[slot];
    if (worker.exitCode !== null || worker.signalCode !== null) return;
    this.#signalled.add(worker);
    const overdue = setTimeout(() => {
      this.complaints.push(`Worker ${worker.pid} was still there ${STOPS_WITHIN} ms after ${signal}.`);
      worker.kill("SIGKILL");
    }, STOPS_WITHIN);
    worker.kill(signal);
    await once(worker, "exit");
    clearTimeout(overdue);
  }

  async freeze(slot: number, ms: number): Promise<void> {
    const worker = this.#workers[slot];
    worker.kill("SIGSTOP");
    await sleep(ms);
    worker.kill("SIGCONT");
  }

  async stop(): Promise<void> {
    this.#isOver = true;
    await Promise.all(this.#workers.map((_, slot) => this.signal(slot, "SIGTERM")));
  }

  #start(slot: number): void {
    const worker = spawn(process.execPath, this.#commands[slot], {
      cwd: this.#dir,
      stdio: ["ignore", this.#log, this.#log],
    });
    this.#workers[slot] = worker;
    worker.on("exit", (status, signal) => {
      const wasAsked = this.#signalled.has(worker) && !status;
      if (!wasAsked && status !== PLANNED_EXIT) {
        this.complaints.push(`Worker ${worker.pid} ended with ${signal ?? `status ${status}`}.`);
      }
      if (!this.#isOver) this.#start(slot);
    });
  }
}
