import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { RetryLaterError } from "postroom";
import { expect } from "vitest";
import { gate, until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { expectKeyOrder, Job, jobs, onJob, settled } from "./scene.js";

const ACCOUNT = ["open", "deposit", "close"].map((step, n) => ({ n, step, key: "account" }));

export function order(it: Case) {
  it("a key waits for its retry, and other keys do not", async ({ open }) => {
    const finished = [];
    const room = open(
      [
        onJob(({ step }) => {
          if (step === "open" && finished.length < 20) throw new RetryLaterError(200);
          finished.push(step);
        }),
      ],
      { retry: { attempts: 1000 } },
    );
    await room.sendMany(Job, [...ACCOUNT, ...jobs(20, (n) => ({ step: "other", key: `other${n}` }))]);
    expect(await room.drain()).toMatchObject({ handled: 23, dead: 0 });
    expect(finished).toEqual([...Array(20).fill("other"), "open", "deposit", "close"]);
  });

  it("a retry that is due does not wait behind the backlog", async ({ open }) => {
    const finished = [];
    let first;
    async function handle({ n }, { attempt }) {
      first ??= n;
      if (n === first && attempt === 1) throw new RetryLaterError(1);
      await sleep(2);
      finished.push(n);
    }
    const room = open([onJob(handle)], { concurrency: 2 });
    await room.sendMany(Job, jobs(300));
    await room.drain();
    expect(finished).toHaveLength(300);
    expect(finished.indexOf(first)).toBeLessThan(150);
  });

  it("a key stays held while a handler outstays its time-out", async ({ open }) => {
    const events = [];
    async function handle({ step }, { signal }) {
      events.push(step);
      if (step !== "open") return;
      await once(signal, "abort");
      await sleep(400);
      events.push("open returns");
    }
    const room = open([onJob(handle, { timeout: 1000, retry: { attempts: 1 } })]);
    await room.sendMany(Job, ACCOUNT);
    await room.drain();
    expect(events).toEqual(["open", "open returns", "deposit", "close"]);
  });

  it("a key's order holds through a retry that another worker takes up", async ({ open }) => {
    const calls = [];
    function handle({ step }, { attempt }) {
      calls.push(step);
      if (calls.length === 1) throw new RetryLaterError(1500);
      if (step === "open") calls.push(`attempt ${attempt}`);
    }
    const room = open([onJob(handle)]);
    await room.sendMany(Job, ACCOUNT);
    const first = await room.work();
    await until("the first attempt has failed", () => calls.length > 0);
    await first.stop();
    await room.drain();
    expect(calls).toEqual(["open", "open", "attempt 2", "deposit", "close"]);
  });

  it("many keys run side by side, each in its order, through retries", async ({ open }) => {
    const journal = [];
    const room = open([
      onJob(async ({ n }, { attempt }) => {
        journal.push({ event: "start", n });
        await sleep(n % 3);
        if (n % 17 === 0 && attempt < 3) throw new Error("A passing fault.");
        journal.push({ event: "end", n });
      }),
    ]);
    const sent = jobs(600, (n) => ({ key: `k${n % 25}` }));
    await Promise.all(sent.map((job) => room.send(Job, job)));
    expect(await room.drain()).toEqual({ handled: 600, ignored: 0, retried: 72, dead: 0 });
    expectKeyOrder(journal, sent);
  });

  it("messages with no key run side by side, up to the concurrency", async ({ open }) => {
    const hold = gate();
    let started = 0;
    const room = open([onJob(() => (started++, hold.opened))], { concurrency: 5 });
    await room.sendMany(Job, jobs(30));
    await room.work();
    await until("five are running", () => started >= 5);
    await sleep(300);
    expect(started).toBe(5);
    hold.open();
    await settled(room);
    expect(started).toBe(30);
  });
}
