import { handler, message } from "postroom";
import { expect } from "vitest";
import { z } from "zod";
import { gate, until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { ascending, Job, jobs, letters, onJob, range, settled } from "./scene.js";

export function delivery(it: Case) {
  it("what was sent before any worker ran is handled once, and is then gone", async ({ open, queue }) => {
    const sender = open();
    expect(await sender.sendMany(Job, jobs(1000))).toEqual({ sent: 1000 });
    expect(await sender.status()).toMatchObject({ queue, waiting: 1000, dead: 0 });
    await sender.close();

    const seen = [];
    const room = open([onJob(({ n }) => seen.push(n))]);
    expect(await room.drain()).toEqual({ handled: 1000, ignored: 0, retried: 0, dead: 0 });
    expect(await room.status()).toMatchObject({ waiting: 0, dead: 0 });
    expect(await room.drain()).toMatchObject({ handled: 0 });
    expect(ascending(seen)).toEqual(range(1000));
  });

  it("an id is an identity only, so two messages may share one", async ({ open }) => {
    const seen = [];
    const room = open([onJob(({ n }, { id }) => seen.push(`${id} ${n}`))]);
    expect(await room.send(Job, { n: 1 }, { id: "42" })).toBe("42");
    await room.send(Job, { n: 2 }, { id: "42" });
    const generated = await room.send(Job, { n: 3 });
    await room.drain();
    expect(seen.sort()).toEqual(["42 1", "42 2", `${generated} 3`].sort());
  });

  it("queues share no message, key or letter", async ({ open, queue }) => {
    const seen = [];
    const handlers = [onJob(({ n }) => seen.push(n))];
    const [room, other] = [open(handlers), open(handlers, { queue: `${queue}-other` })];
    await other.send(Job, { n: 1, key: "k" });
    await room.send(Job, { n: 2, key: "k" });
    await room.sendRaw([{ body: "{" }]);
    await room.drain();
    expect(seen).toEqual([2]);
    expect(await room.status()).toMatchObject({ waiting: 0, dead: 1 });
    expect(await other.status()).toMatchObject({ waiting: 1, dead: 0 });
    expect(await letters(other)).toEqual([]);
  });

  it("one worker reads several queues, and a stuck one does not shut out the rest", async ({
    open,
    queue,
  }) => {
    const slow = `${queue}-slow`;
    const hold = gate();
    const seen = [];
    const handle = (_, ctx) => (seen.push(ctx.queue), ctx.queue === slow && hold.opened);
    const room = open([onJob(handle)], { concurrency: 4 });
    await open([], { queue: slow }).sendMany(Job, jobs(20));
    await room.work({ queues: [queue, slow] });
    await until("the slow queue is being read", () => seen.includes(slow));
    await room.sendMany(Job, jobs(20));
    await settled(room);
    expect(seen.filter((name) => name === queue)).toHaveLength(20);

    hold.open();
    await until("the slow queue is done too", () => seen.length === 40);
  });

  it("what a step sends is published once, and only when the step succeeds", async ({ open, queue }) => {
    const Receipt = message("RECEIPT", z.object({ attempt: z.number() }), { queue: `${queue}-receipts` });
    const room = open([
      onJob(async (_, { send, attempt }) => {
        await send(Receipt, { attempt });
        if (attempt === 1) throw new Error("Not yet.");
      }),
    ]);
    const id = await room.send(Job, { n: 1 });
    await room.drain();

    const seen = [];
    const handle = (receipt, { headers }) => seen.push([receipt, headers["postroom-correlation-id"]]);
    await open([handler(Receipt, { name: "file", handle })], { queue: `${queue}-receipts` }).drain();
    expect(seen).toEqual([[{ attempt: 2 }, id]]);
  });

  it(
    "a delayed message comes no sooner than asked, and holds up neither its key nor a drain",
    async ({ open }) => {
      const seenAt = new Map();
      const room = open([onJob(({ n }) => seenAt.set(n, Date.now()))]);
      await room.send(Job, { n: 1, key: "k" }, { delay: 3_600_000 });
      await room.send(Job, { n: 2, key: "k" });
      expect(await room.drain()).toMatchObject({ handled: 1 });
      expect(await room.status()).toMatchObject({ waiting: 1, delayed: 1 });

      await room.work();
      const sentAt = Date.now();
      await room.send(Job, { n: 3 }, { delay: 700 });
      expect(await until("it is due", () => seenAt.get(3))).toBeGreaterThanOrEqual(sentAt + 700);
      expect([...seenAt.keys()]).toEqual([2, 3]);
    },
    { ability: "delay" },
  );
}
