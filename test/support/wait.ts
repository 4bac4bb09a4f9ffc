import { setTimeout as sleep } from "node:timers/promises";

/** Polls until `condition` gives something truthy, and returns that. */
export async function until(what: string, condition, timeout = 60_000) {
  const end = Date.now() + timeout;
  for (;;) {
    const result = await condition();
    if (result) return result;
    if (Date.now() > end) throw new Error(`Waited ${timeout} ms in vain until ${what}.`);
    await sleep(20);
  }
}

/** A promise that the test opens by hand, to hold a handler at a known point. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { opened, open };
}

export async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}
