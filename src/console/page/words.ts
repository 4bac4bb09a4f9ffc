import type { Reason } from "../../records/letter.js";

/** A description of each reason for operators, and what usually fixes it. */
export const REASONS: Readonly<Record<Reason, { readonly means: string; readonly advice: string }>> = {
  invalid: {
    means: "The payload did not pass its checks",
    advice: "Edit the payload, or fix the schema or add a repair. Then replay.",
  },
  failed: {
    means: "A step ran out of attempts",
    advice: "Replay once the cause is fixed. Steps that completed do not run again.",
  },
  rejected: {
    means: "A step rejected it permanently",
    advice: "The same code will reject it again. Edit it, change the step, or discard it.",
  },
  unhandled: {
    means: "No handler took it",
    advice: "Add a handler that takes it, or one with no canHandle to end the chain. Then replay.",
  },
  "unknown-type": {
    means: "Its type is not registered",
    advice: "Define the type, or add this name to the aliases of one. Then replay.",
  },
  malformed: {
    means: "The bytes cannot be read as a message",
    advice: "Fix the producer. Give this dead letter a new body, or discard it.",
  },
  "too-large": {
    means: "It is past the size or depth limit",
    advice: "Raise the limits option and replay, or discard it.",
  },
  crashed: {
    means: "It repeatedly crashed the worker",
    advice: "Find out why first: a replay can crash a worker again.",
  },
};

export function number(value: number): string {
  return value.toLocaleString("en-US");
}

/** For where there is room for four characters: "9,999", then "10K". */
export function brief(value: number): string {
  return value < 10_000 ? number(value) : value.toLocaleString("en-US", { notation: "compact" });
}

export function count(value: number, noun: string): string {
  return `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** In the largest unit that fits: "3 min". */
export function span(ms: number): string {
  if (ms < 60_000) return `${Math.max(Math.floor(ms / 1000), 1)} s`;
  if (ms < 3_600_000) return `${Math.floor(ms / 60_000)} min`;
  return ms < 2 * 86_400_000 ? `${Math.floor(ms / 3_600_000)} h` : `${number(Math.floor(ms / 86_400_000))} d`;
}

/** A setting, which must not be rounded: "90 s". */
export function exactSpan(ms: number): string {
  const units = [
    [86_400_000, "d"],
    [3_600_000, "h"],
    [60_000, "min"],
    [1000, "s"],
  ] as const;
  const [length, unit] = units.find(([each]) => ms > 0 && ms % each === 0) ?? [1, "ms"];
  return `${number(ms / length)} ${unit}`;
}

export function ago(iso: string): string {
  const ms = Date.now() - Date.parse(iso);
  return ms < 10_000 ? "just now" : `${span(ms)} ago`;
}

/** In UTC, as the command line prints and reads it. */
export function moment(time: string | number): string {
  return `${new Date(time).toISOString().slice(0, 19).replace("T", " ")} UTC`;
}

export function size(bytes: number): string {
  if (bytes < 1024) return count(bytes, "byte");
  return bytes < 2 ** 20 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}

/** "a, b and 3 more". */
export function some(names: readonly string[], most: number): string {
  const rest = names.length - most;
  return rest > 0 ? `${names.slice(0, most).join(", ")} and ${number(rest)} more` : names.join(", ");
}
