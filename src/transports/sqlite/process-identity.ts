import { readFileSync, readlinkSync } from "node:fs";
import { hostname } from "node:os";

/** Enough for another process to tell whether this one has ended. */
export interface ProcessIdentity {
  readonly pid: number;
  /** The machine and pid namespace in which the pid is meaningful, or null if that is not known. */
  readonly scope: string | null;
  /** The start time, which distinguishes it from a later process with the same pid. */
  readonly started: string | undefined;
}

let own: ProcessIdentity | undefined;

export function thisProcess(): ProcessIdentity {
  return (own ??= { pid: process.pid, scope: ownScope(), started: status(process.pid)?.started });
}

/**
 * True only if the process is known to have ended. One in another container cannot be seen, so its lease has
 * to expire.
 */
export function isGone({ pid, scope, started }: ProcessIdentity): boolean {
  if (scope === null || scope !== thisProcess().scope) return false;
  const found = status(pid);
  if (found) return found.state === "Z" || found.started !== started;
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "ESRCH";
  }
}

function ownScope(): string | null {
  if (process.platform === "darwin" || process.platform === "win32") return hostname();
  try {
    // A /proc that belongs to another pid namespace would describe the wrong processes.
    if (readlinkSync("/proc/self") !== String(process.pid)) return null;
    const boot = readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();
    return `${hostname()} ${boot} ${readlinkSync("/proc/self/ns/pid")}`;
  } catch {
    return null;
  }
}

/** Fields 3 and 22 of /proc/PID/stat. The name before them may hold spaces and brackets. */
function status(pid: number): Record<"state" | "started", string | undefined> | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
    const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    return { state: fields[0], started: fields[19] };
  } catch {
    return undefined;
  }
}
