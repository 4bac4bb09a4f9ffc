import type { Broker } from "./brokers.js";
import type { Fleet } from "./fleet.js";
import { seeded } from "./random.js";

export const WORKERS = [0, 1, 2];
/** The producer is the client after the workers. */
export const PRODUCER = WORKERS.length;

const KINDS = ["kill", "terminate", "freeze", "cut", "restart", "silence"] as const;

export interface Fault {
  readonly kind: (typeof KINDS)[number];
  readonly worker: number;
  /** If true, a lost connection affects every client, and a restart begins with SIGKILL. */
  readonly severe: boolean;
  /** How long a freeze or a lost connection lasts. */
  readonly ms: number;
}

/**
 * Each pass has every kind once, in a seeded order. In the first, every pause is longer than the `lease`
 * option.
 */
export function schedule(seed: number, passes: number, lease: number): Fault[] {
  const random = seeded(seed, "faults");
  return Array.from({ length: passes }).flatMap((_, pass) => {
    const left = [...KINDS];
    return KINDS.map(() => ({
      kind: left.splice(random.between(0, left.length - 1), 1)[0],
      worker: random.between(0, WORKERS.length - 1),
      severe: random.between(0, 1) === 1,
      ms: pass === 0 ? lease + random.between(1000, 1500) : random.between(100, lease * 2 + 2000),
    }));
  });
}

/** Injects a failure, and resolves with a description once it is over. */
export async function inflict(fault: Fault, fleet: Fleet, broker: Broker): Promise<string> {
  const { kind, worker, severe, ms } = fault;
  const victim = `worker ${fleet.pid(worker)}`;
  if (kind === "kill" || kind === "terminate") {
    const signal = kind === "kill" ? "SIGKILL" : "SIGTERM";
    await fleet.signal(worker, signal);
    return `${signal} to ${victim}`;
  }
  if (kind === "freeze") {
    await fleet.freeze(worker, ms);
    return `froze ${victim} for ${ms} ms`;
  }
  if (kind === "restart" && broker.restart) {
    const signal = severe ? "SIGKILL" : "SIGTERM";
    await broker.restart(signal);
    return `restarted the broker with ${signal}`;
  }
  if (kind === "restart") {
    await Promise.all(WORKERS.map((slot) => fleet.signal(slot, "SIGKILL")));
    return "SIGKILL to every worker at once";
  }
  await broker.disconnect(kind, severe ? [...WORKERS, PRODUCER] : [worker], ms);
  if (!broker.restart) return `held the write lock for ${ms} ms`;
  return `${kind === "cut" ? "cut" : "silenced"} the connections of ${severe ? "all" : victim} for ${ms} ms`;
}
