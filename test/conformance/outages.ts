import { setTimeout as sleep } from "node:timers/promises";
import { pino } from "pino";
import { expect } from "vitest";
import { gate, until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { ascending, Job, jobs, letters, onJob, range, readiness, settled } from "./scene.js";

const OUTAGE_MS = 15_000;

const reachable = (room) => until("the broker answers", () => room.status().catch(() => false));

export function outages(it: Case) {
  it(
    "while the broker is away sends reject, and then the worker resumes as one consumer",
    async ({ open, lease, fault }) => {
      const hold = gate();
      const seen = [];
      const room = open([onJob(({ n }) => (seen.push(n), hold.opened))], { lease });
      const worker = await room.work({ port: 0 });
      await room.send(Job, { n: -1 });
      await until("a message is running", () => seen.length > 0);
      expect(await readiness(worker)).toBe(200);

      await fault.start();
      const outage = sleep(OUTAGE_MS);
      hold.open();
      const sent = room.send(Job, { n: -2 }).then(
        () => "stored",
        () => "rejected",
      );
      expect(await Promise.race([sent, outage])).toBe("rejected");
      await until("the worker is not ready", async () => (await readiness(worker)) === 503);
      await outage;
      await fault.end();

      await until("the worker is ready", async () => (await readiness(worker)) === 200);
      await reachable(room);
      await room.sendMany(
        Job,
        jobs(50, (n) => ({ key: `k${n % 5}` })),
      );
      await settled(room);
      expect(ascending(seen.filter((n) => n >= 0))).toEqual(range(50));
      expect(await letters(room)).toEqual([]);

      // A second consumer, left over from the outage, would take this one.
      await worker.stop();
      await room.send(Job, { n: 50 });
      await sleep(1000);
      expect(await room.status()).toMatchObject({ waiting: 1 });
      expect(seen).not.toContain(50);
    },
    { place: "withOutage" },
  );

  it(
    "a step whose send the broker cannot take for now spends no attempt",
    async ({ open, fault }) => {
      const hold = gate();
      const [seen, logged] = [[], []];
      const handle = async ({ n }, ctx) => {
        seen.push(`${n}.${ctx.attempt}`);
        await hold.opened;
        if (n === 1) await ctx.send(Job, { n: 2 });
      };
      const logger = pino({ level: "warn" }, { write: (line) => logged.push(line) });
      const room = open([onJob(handle, { retry: { attempts: 1 } })], { logger });
      await room.send(Job, { n: 1 });
      await room.work();
      await until("the step is running", () => seen.length > 0);
      await fault.start();
      hold.open();
      await until("the send has failed", () => logged.some((line) => line.includes("what steps have sent")));
      await fault.end();

      await reachable(room);
      await until("the sent message has run", () => seen.includes("2.1"));
      await settled(room);
      // A worker that lost its lease in the outage repeats the step, as the same attempt.
      expect(new Set(seen)).toEqual(new Set(["1.1", "2.1"]));
      expect(await letters(room)).toEqual([]);
    },
    { place: "withOutage" },
  );

  it(
    "a worker that starts while the broker is away waits for it",
    async ({ open, fault }) => {
      const sender = open();
      await sender.send(Job, { n: 1 });
      await sender.close();
      await fault.start();
      const draining = open([onJob(() => {})]).drain();
      expect(await Promise.race([draining, sleep(3000, "waiting")])).toBe("waiting");
      await fault.end();
      expect(await draining).toMatchObject({ handled: 1 });
    },
    { place: "withOutage" },
  );
}
