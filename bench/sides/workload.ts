import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";

/** Every side parses and validates with this. */
export const schema = z.object({
  n: z.int(),
  TransactionId: z.guid(),
  GroupId: z.guid().optional(),
  Account: z.string(),
  Currency: z.enum(["EUR", "USD", "GBP", "CHF"]),
  Amount: z.number(),
  StatusValue: z.number(),
  Note: z.string(),
});

export type Update = z.infer<typeof schema>;

export interface Place {
  readonly url: string;
  readonly queue: string;
}

export interface Shape {
  /** Default: 1. */
  readonly types?: number;
  /** Default: none, and so no order. */
  readonly keys?: number;
}

/** The messages numbered from `first`, `count` of them. */
export interface Fill extends Place, Shape {
  readonly first: number;
  readonly count: number;
  /** How many accounts the payloads name. Default: one for each key, or else 1,000. */
  readonly accounts?: number;
}

export interface Work extends Place, Shape {
  /** How many were ever sent to this queue. */
  readonly sent: number;
  /** The worker stops once it has handled this many. */
  readonly take: number;
  readonly concurrency?: number;
  /** Milliseconds that the handler waits. Default: it returns at once. */
  readonly delay?: number;
  /** Milliseconds without a message after which the rest count as lost. */
  readonly patience: number;
}

export interface Result {
  /** Messages a second. */
  readonly rate: number;
  /** Of a worker: the same, from before it connected and joined its group. */
  readonly rateFromStart?: number;
  readonly handled: number;
  readonly cpuMicrosEach: number;
  readonly peakMB: number;
}

export const CURRENCIES = schema.shape.Currency.options;

/** A well-mixed number from 0 to 2^32, the same on every run. */
export function mix(n: number, salt: number): number {
  let bits = Math.imul(n ^ Math.imul(salt, 0x9e3779b9), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 15), 0xc2b2ae35);
  return (bits ^ (bits >>> 16)) >>> 0;
}

export function accountOf(n: number, accounts: number): number {
  return mix(n, 1) % accounts;
}

/** About 200 bytes as JSON. The account is the key, where there is one. */
export function payloadOf(n: number, accounts = 1000): Update {
  const tail = n.toString(16).padStart(12, "0");
  return {
    n,
    TransactionId: `3f2b8c1e-7a4d-4e9b-8c55-${tail}`,
    GroupId: `9d41e0aa-52c7-4f03-b1e6-${tail}`,
    Account: `a-${accountOf(n, accounts)}`,
    Currency: CURRENCIES[mix(n, 2) % CURRENCIES.length] ?? "EUR",
    Amount: mix(n, 3) % 1_000_000,
    StatusValue: mix(n, 4) % 1000,
    Note: "by card",
  };
}

export function* payloads({
  first,
  count,
  keys,
  accounts = keys,
}: Omit<Fill, keyof Place>): Generator<Update> {
  for (let n = first; n < first + count; n++) yield payloadOf(n, accounts);
}

export function* inChunks<T>(items: Iterable<T>, size: number): Generator<T[]> {
  let chunk: T[] = [];
  for (const item of items) {
    if (chunk.push(item) < size) continue;
    yield chunk;
    chunk = [];
  }
  if (chunk.length > 0) yield chunk;
}

export function typeName(n: number, types = 1): string {
  return `UPDATE_${n % types}`;
}

/** The same async handler for every side. */
export function handlerOf(call: (update: Update) => void, delay = 0): (update: Update) => Promise<void> {
  return async (update) => {
    if (delay > 0) await sleep(delay);
    call(update);
  };
}

/** Linux carries `maxRSS` over from the parent process, so it is asked for this program's own peak. */
export function peakMB(): number {
  const own =
    process.platform === "linux" && /VmHWM:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8"));
  return ((own ? Number(own[1]) : process.resourceUsage().maxRSS) * 1024) / 1e6;
}

export function expectCount(what: string, found: number, expected: number): void {
  if (found !== expected) throw new Error(`${what}: found ${found}, but expected ${expected}.`);
}
