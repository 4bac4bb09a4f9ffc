import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Postroom } from "postroom";
import type { Sent } from "./check.js";
import { type Random, seeded } from "./random.js";

type Planned = Omit<Sent, "acknowledged">;

const BATCH = 50;
const KEYS = 1000;
const HOT_KEYS = 10;
/** One message in this many ends its worker's process. */
const KILLERS = 25_000;
const PATIENCE = 180_000;

/** Sends the drill's messages, and writes down which of them were acknowledged. */
export function producer(room: Postroom, dir: string, seed: number) {
  const random = seeded(seed, "messages");
  let next = 0;

  /** A rejected batch is not sent again, since it may have been stored. New messages take its place. */
  async function sendBatch(size: number): Promise<void> {
    for (const end = Date.now() + PATIENCE; ; await sleep(200)) {
      const batch = Array.from({ length: size }, () => plan(next++, random));
      const records = batch.map(({ key, body }) => ({ type: "DRILL", key, body }));
      const failure = await room.sendRaw(records).then(
        () => undefined,
        (error: Error) => error,
      );
      const lines = batch.map((message) => `${JSON.stringify({ ...message, acknowledged: !failure })}\n`);
      appendFileSync(join(dir, "sent.jsonl"), lines.join(""));
      if (!failure) return;
      if (Date.now() > end) throw new Error(`No send succeeded for ${PATIENCE} ms: ${failure.message}`);
    }
  }

  /** Sends at a steady rate, so that sending continues during a failure. */
  return async function send(count: number, duringMs: number): Promise<void> {
    for (let left = count; left > 0; left -= BATCH) {
      await Promise.all([sendBatch(Math.min(left, BATCH)), sleep((duringMs * BATCH) / count)]);
    }
  };
}

function plan(n: number, random: Random): Planned {
  const key = `k${random.between(1, random.between(1, 10) === 1 ? HOT_KEYS : KEYS)}`;
  const roll = random.between(1, 1000);
  const step = (failures = 0, fate?: string) => ({ ms: random.between(0, 40), failures, fate });
  const runs = (expected: string, steps: object): Planned => {
    return { n, key, expected, steps: Object.keys(steps), body: JSON.stringify({ n, ...steps }) };
  };

  if (n % KILLERS === KILLERS / 2) return runs("crashed", { apply: step(0, "exit") });
  if (roll <= 5) return { n, key, expected: "malformed", steps: [], body: `{"n":${n},"apply":` };
  if (roll <= 15) return { n, key, expected: "invalid", steps: [], body: `{"n":${n},"apply":19.90}` };
  if (roll <= 20) return runs("rejected", { apply: step(0, "reject") });
  if (roll <= 25) return runs("failed", { apply: step(99) });
  if (roll <= 55) return runs("handled", { apply: step(random.between(1, 3)) });
  if (roll <= 75) return runs("handled", { apply: step(), audit: step(random.between(1, 3)) });
  if (roll <= 95) return runs("handled", { apply: step(), call: step() });
  if (roll <= 105) return runs("handled", { apply: step(), call: step(0, "defer") });
  if (roll <= 145) return runs("handled", { apply: step(), store: step() });
  if (roll <= 155) return runs("handled", { apply: step(), store: step(random.between(1, 3)) });
  return runs("handled", { apply: step() });
}
