import { handler, listener, message, PermanentError } from "postroom";
import { expect } from "vitest";
import { z } from "zod";
import { until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { ascending, Job, jobs, letters, onJob, range, settled } from "./scene.js";

const refuse = () => Promise.reject(new PermanentError("No."));

async function bury(open, payloads) {
  const room = open([onJob(refuse)]);
  await room.sendMany(Job, payloads);
  expect(await room.drain()).toMatchObject({ dead: payloads.length });
  return room;
}

export function replay(it: Case) {
  it("fifty replays of an invalid message leave one letter of the same size", async ({ open }) => {
    let deaths = 0;
    const room = open([onJob(() => {})], { onDead: () => deaths++ });
    await room.sendRaw([{ type: "JOB", body: '{"n": "one"}', key: "k", headers: { a: "b" } }]);
    await room.work();
    await until("it is dead", () => deaths === 1);
    const [first] = await letters(room);
    for (let replays = 1; replays <= 50; replays++) {
      expect(await room.deadLetters().replay({ all: true })).toEqual({ replayed: 1, skipped: 0 });
      await until("it is dead again", () => deaths > replays);
    }
    const { body, headers, messageId, cause } = first;
    const last = await letters(room);
    expect(last).toMatchObject([{ body, messageId, cause, replays: 50, attempts: 1 }]);
    expect(last[0].headers).toEqual(headers);
    expect(JSON.stringify(last[0]).length).toBeLessThan(JSON.stringify(first).length + 100);
  });

  it("a replay that is killed half way loses nothing", async ({ open, start }) => {
    const buried = await bury(open, jobs(300));
    const command = start(["dlq", "replay", "--all", "--rate", "10"]);
    await until("some are back", async () => (await buried.status()).waiting >= 5);
    command.child.kill("SIGKILL");
    await command.ended;

    const handled = [];
    const room = open([onJob(({ n }) => handled.push(n))]);
    await room.drain();
    const left = (await letters(room)).map(({ body }) => JSON.parse(body).n);
    expect(Math.min(handled.length, left.length)).toBeGreaterThan(0);
    expect(ascending(new Set([...handled, ...left]))).toEqual(range(300));
    expect(handled.length + left.length).toBeLessThanOrEqual(310);
  });

  it("a type that only the next deployment knows is handled after a replay", async ({ open }) => {
    const Next = message("NEXT", z.object({ n: z.number() }));
    const old = open([onJob(() => {})]);
    const id = await old.send(Next, { n: 1 }, { key: "k" });
    await old.drain();
    expect(await letters(old)).toMatchObject([{ reason: "unknown-type", type: "NEXT", messageId: id }]);

    const seen = [];
    const handle = (payload, ctx) => seen.push([payload, ctx.id, ctx.key, ctx.attempt]);
    const room = open([handler(Next, { name: "next", handle })]);
    const dead = room.deadLetters();
    const selection = { reason: "unknown-type" };
    expect(await dead.replay(selection, { dryRun: true })).toEqual({
      selected: 1,
      wouldPass: 1,
      wouldFail: 0,
    });
    expect(await dead.replay(selection)).toEqual({ replayed: 1, skipped: 0 });
    await room.drain();
    expect(seen).toEqual([[{ n: 1 }, id, "k", 1]]);
    expect(await room.status()).toMatchObject({ waiting: 0, dead: 0 });
  });

  it("replaying everything ends, though a live worker fails each message again", async ({ open }) => {
    const room = await bury(open, jobs(20));
    await room.work();
    expect(await room.deadLetters().replay({ all: true }, { rate: 20 })).toEqual({
      replayed: 20,
      skipped: 0,
    });
    await settled(room);
    expect((await letters(room)).map(({ replays }) => replays)).toEqual(Array(20).fill(1));
  });

  it(
    "two operators who replay at once put each letter back once",
    async ({ open }) => {
      await bury(open, jobs(200));
      const results = await Promise.all(
        [open(), open()].map((room) => room.deadLetters().replay({ all: true })),
      );
      expect(results[0].replayed + results[1].replayed).toBe(200);
      const handled = [];
      await open([onJob(({ n }) => handled.push(n))]).drain();
      expect(ascending(handled)).toEqual(range(200));
    },
    { ability: "exclusive replay" },
  );

  it("replays of one key run oldest first", async ({ open }) => {
    await bury(
      open,
      jobs(30, () => ({ key: "k" })),
    );
    const handled = [];
    const room = open([
      onJob(({ n }, { attempt }) => {
        if (n % 10 === 0 && attempt === 1) throw new Error("Once more.");
        handled.push(n);
      }),
    ]);
    await room.deadLetters().replay({ all: true });
    await room.drain();
    expect(handled).toEqual(range(30));
  });

  it("a replay runs only the steps that had not completed, and keeps the body from before an edit", async ({
    open,
  }) => {
    const calls = [];
    const room = open([
      onJob(({ n }) => calls.push(`run ${n}`)),
      listener(Job, { name: "mail", handle: ({ n }) => (calls.push(`mail ${n}`), n < 3 && refuse()) }),
    ]);
    await room.send(Job, { n: 1 });
    await room.drain();
    await room.deadLetters().replay({ step: "mail" }, { patch: { n: 2 } });
    await room.drain();
    expect(await letters(room)).toMatchObject([
      { completed: ["run"], body: '{"n":2}', originalBody: '{"n":1}' },
    ]);

    await room.deadLetters().replay({ step: "mail" }, { patch: { n: 3 } });
    await room.drain();
    expect(calls).toEqual(["run 1", "mail 1", "mail 2", "mail 3"]);
    expect(await letters(room)).toEqual([]);
  });

  it("listing and draining end on a queue that has never been used", async ({ run }) => {
    expect(await run(["dlq", "list", "--json"])).toBe("");
    const totals = JSON.parse(await run(["worker", "--drain", "--json"]));
    expect(totals).toEqual({ handled: 0, ignored: 0, retried: 0, dead: 0 });
  });
}
