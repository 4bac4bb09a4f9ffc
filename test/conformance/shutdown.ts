import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import type { Case } from "./cases.js";
import { Job, jobs, onJob } from "./scene.js";

export function shutdown(it: Case) {
  it("within the grace a running message finishes and is settled, and no other starts", async (given) => {
    const { open, start, journal, noted, release } = given;
    const room = open();
    await room.sendMany(
      Job,
      jobs(2, () => ({ key: "k", holds: true })),
    );
    const worker = start(["worker", "--grace", "60s"]);
    await noted({ event: "start" });
    worker.child.kill("SIGTERM");
    await sleep(2000);
    release();
    expect(await worker.ended).toMatchObject({ status: 0 });
    expect(journal().map(({ event, n }) => `${event} ${n}`)).toEqual(["start 0", "end 0"]);
    expect(await room.status()).toMatchObject({ waiting: 1, dead: 0 });
  });

  it("past the grace it is aborted and delivered again, at no cost in attempts", async (given) => {
    const { open, start, journal, noted } = given;
    const attempts = [];
    const room = open([onJob((_, { attempt }) => attempts.push(attempt))]);
    await room.send(Job, { n: 0, holds: true });
    const worker = start(["worker", "--grace", "500ms"]);
    await noted({ event: "start" });
    worker.child.kill("SIGTERM");
    expect(await worker.ended).toMatchObject({ status: 0 });
    expect(journal().map(({ event }) => event)).toEqual(["start", "abort"]);

    expect(await room.drain()).toEqual({ handled: 1, ignored: 0, retried: 0, dead: 0 });
    expect(attempts).toEqual([1]);
  });

  it(
    "SIGTERM ends a worker whose broker is away, and its message is not lost",
    async ({ open, start, noted, release, fault }) => {
      const sender = open();
      await sender.send(Job, { n: 0, holds: true });
      await sender.close();
      const worker = start(["worker", "--grace", "2s"]);
      await noted({ event: "start" });
      await fault.start();
      release();
      await noted({ event: "end" });

      worker.child.kill("SIGTERM");
      const signalledAt = Date.now();
      expect(await worker.ended).toMatchObject({ signal: null });
      // The margin is for a loaded machine. A worker that waited for its broker would never end.
      expect(Date.now() - signalledAt).toBeLessThan(12_000);
      await fault.end();
      expect(await open([onJob(() => {})]).drain()).toMatchObject({ handled: 1 });
    },
    { place: "withOutage" },
  );
}
