import { setTimeout as sleep } from "node:timers/promises";
import { PermanentError } from "postroom";
import { expect } from "vitest";
import { exported, many } from "../dead-letters/rig.js";
import { jsonLines, project } from "../support/cli.js";
import { collect, until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { Job, jobs, letters, onJob, readiness, settled } from "./scene.js";

export function deadLetters(it: Case) {
  it("a damaged dead letter is named, exported and discarded, and the rest are served", async (given) => {
    const { open, run, start, subject } = given;
    const room = open([onJob(() => {})]);
    const damage = ['{"card":"4111-1111","version":7}', '{"version":1,"id":"', "null", "fields", "id"];
    await room.sendRaw(jobs(damage.length + 2).map(({ n }) => ({ type: "nope", body: `${n}` })));
    await room.drain();
    const [first, ...others] = await letters(room);
    const last = others.pop();
    damage[3] = JSON.stringify({ ...others[3], error: null });
    damage[4] = JSON.stringify({ ...others[4], id: first.id });
    const ids = others.map(({ id }) => id);
    for (const [at, id] of ids.entries()) await subject.damageLetter?.(given, id, damage[at]);
    if (!subject.damageLetter) return;

    const dead = open().deadLetters();
    expect(await dead.summary()).toMatchObject([{ cause: "damaged", count: 5 }, { count: 2 }]);
    expect(await dead.get(last.id)).toEqual(last);
    expect((await dead.get(ids[0])).error.message).toContain(`Dead letter ${ids[0]} is damaged`);
    expect(await run(["dlq", "show", ids[0]])).not.toContain("4111");
    const copies = jsonLines(await run(["dlq", "export", "--cause", "damaged"]));
    expect(copies.map(({ id, body }) => [id, body])).toEqual(ids.map((id, at) => [id, damage[at]]));
    expect(
      await open([], { queue: `${given.queue}-copy` })
        .deadLetters()
        .import(copies),
    ).toEqual({ imported: 5 });

    const { stdout } = await start(["dlq", "replay", "--all"]).ended;
    expect(stdout).toMatch(/Replayed 2 dead letters.*Skipped 5 that are damaged/s);
    expect(await dead.discard({ id: ids[0] })).toEqual({ discarded: 1 });
    expect(await dead.discard({ cause: "damaged" })).toEqual({ discarded: 4 });
    expect(await room.status()).toMatchObject({ dead: 0 });
  });

  it("bytes that cannot be read become one letter, untried, and hold up nothing", async ({ open, queue }) => {
    const seen = [];
    const room = open([onJob(({ n }) => seen.push(n))]);
    await room.send(Job, { n: 1, key: "k" });
    await room.sendRaw([{ body: '{"type":', key: "k" }]);
    await room.send(Job, { n: 2, key: "k" });
    expect(await room.drain()).toEqual({ handled: 2, ignored: 0, retried: 0, dead: 1 });
    expect(seen).toEqual([1, 2]);
    const [letter, ...more] = await letters(room);
    expect(more).toEqual([]);
    expect(letter).toMatchObject({ queue, reason: "malformed", body: '{"type":', key: "k", attempts: 1 });
    expect(await room.deadLetters().get(letter.id)).toEqual(letter);
  });

  it("a handler that always throws is called three times, and then its key goes on", async ({ open }) => {
    const calls = [];
    const room = open([
      onJob(({ n }, { attempt }) => {
        calls.push(`${n}.${attempt}`);
        if (n === 0) throw new TypeError("Out of order.");
      }),
    ]);
    await room.sendMany(
      Job,
      jobs(2, () => ({ key: "k" })),
    );
    expect(await room.drain()).toEqual({ handled: 1, ignored: 0, retried: 2, dead: 1 });
    expect(calls).toEqual(["0.1", "0.2", "0.3", "1.1"]);
    expect(await letters(room)).toMatchObject([
      { reason: "failed", step: "run", attempts: 3, error: { name: "TypeError", message: "Out of order." } },
    ]);
  });

  it("whatever is thrown, the letter has a useful message of bounded size", async ({ open }) => {
    const circular = new Error("I am my own cause.");
    circular.cause = circular;
    const thrown = [undefined, "Just a string.", circular, new Error("Long. ".repeat(1_000_000))];
    const room = open([onJob(({ n }) => Promise.reject(thrown[n]))]);
    await room.sendMany(
      Job,
      jobs(4, () => ({ key: "k" })),
    );
    await room.drain();
    const errors = (await letters(room)).map(({ error }) => error);
    expect(errors.map(({ message }) => message)).toEqual(
      ["undefined", "Just a string.", "I am my own cause.", "Long. "].map((part) =>
        expect.stringContaining(part),
      ),
    );
    expect(JSON.stringify(errors[3]).length).toBeLessThan(10_000);
  });

  it("a handler that hangs for good still gets its letter", async ({ open }) => {
    const room = open([onJob(() => new Promise(() => {}), { timeout: 100, retry: { attempts: 1 } })]);
    await room.send(Job, { n: 1 });
    await room.drain();
    expect(await letters(room)).toMatchObject([{ reason: "failed", error: { name: "TimeoutError" } }]);
  });

  it("letters are summed up by cause, selected and discarded", async ({ open }) => {
    const room = open([onJob(({ n }) => Promise.reject(new PermanentError(`Account ${n} is closed.`)))]);
    await room.sendMany(Job, jobs(3));
    await room.sendRaw([{ type: "JOB", body: '{"n":"one"}' }]);
    await room.drain();
    const dead = room.deadLetters();
    const summary = await dead.summary();
    expect(summary).toMatchObject([
      { reason: "rejected", count: 3, types: ["JOB"] },
      { reason: "invalid", count: 1 },
    ]);
    expect(await letters(room, { where: { n: { $gte: 1 } } })).toHaveLength(2);
    expect(await dead.discard({ cause: summary[0].cause })).toEqual({ discarded: 3 });
    expect(await letters(room)).toMatchObject([{ issues: [{ path: "n" }] }]);
    expect(await room.status()).toMatchObject({ waiting: 0, dead: 1 });
  });

  it("letters come from another transport and go back unchanged", async ({ open, queue, cleanUp }) => {
    const sqlite = () => open([], { url: `sqlite:${project({}, cleanUp)}/other.db` }).deadLetters();
    const [from, here, back] = [sqlite(), open().deadLetters(), sqlite()];
    const whole = (dead) => dead.list({}, { reveal: true });
    const rawHeaders = [
      ["a", null],
      ["a", { base64: "/w==" }],
    ];
    const originals = [
      exported("z: an id from elsewhere", {
        body: '\ufeff{"id":9007199254740993, "pin":19.90}',
        redact: ["pin"],
      }),
      exported("7", {
        body: undefined,
        bodyBase64: "//4AgA==",
        key: "\ufffd",
        keyBase64: "yA==",
        rawHeaders,
      }),
      exported("tombstone", { body: null, originalBody: "", replays: 3, completed: ["audit"] }),
      exported("large", { body: "é".repeat(700_000) }),
    ];
    await from.import(originals);
    expect(await here.import(whole(from))).toEqual({ imported: 4 });
    expect(await here.import(whole(from))).toEqual({ imported: 0 });
    await back.import(whole(here));
    expect(await collect(whole(back))).toEqual(originals.map((letter) => ({ ...letter, queue })));
  });

  it("a replay of thousands takes its selection and no more", async ({ open }) => {
    const room = open();
    const dead = room.deadLetters();
    await dead.import(many(4500, (n) => ({ cause: n % 10 === 0 ? "rare" : "common" })));
    const paced = { cause: "rare", where: { n: { $gte: 100 } }, limit: 3 };
    expect(await dead.replay(paced, { rate: 20 })).toEqual({ replayed: 3, skipped: 0 });
    expect(await dead.replay({ cause: "common" })).toEqual({ replayed: 4050, skipped: 0 });
    expect(await room.status()).toMatchObject({ waiting: 4053, dead: 447 });
    expect(await letters(room, { id: ["letter-130", "letter-120", "letter-90"] })).toMatchObject([
      { id: "letter-90" },
      { id: "letter-130" },
    ]);
  });

  it("onDead hears of each letter once it is stored, and its own failure costs nothing", async ({ open }) => {
    const heard = [];
    async function onDead(letter) {
      heard.push([letter.body, (await room.deadLetters().get(letter.id))?.body]);
      throw new Error("The pager is down.");
    }
    const room = open([onJob(() => {})], { onDead });
    await room.sendRaw([{ body: "a" }, { body: "b" }]);
    expect(await room.drain()).toMatchObject({ dead: 2 });
    expect(heard.sort()).toEqual([
      ["a", "a"],
      ["b", "b"],
    ]);
  });

  it(
    "while letters are refused the message stays unsettled and the worker is not ready",
    async ({ open, fault }) => {
      const calls = [];
      const heard = [];
      function handle({ n }) {
        calls.push(n);
        if (n === 1) throw new PermanentError("No.");
      }
      const room = open([onJob(handle)], { onDead: (letter) => heard.push(letter) });
      const worker = await room.work({ port: 0 });
      await room.send(Job, { n: 0 });
      await settled(room);

      await fault.start();
      await room.send(Job, { n: 1, key: "k" });
      await room.send(Job, { n: 2, key: "k" });
      await until(
        "the worker is not ready",
        async () => calls.includes(1) && (await readiness(worker)) === 503,
      );
      // Long enough for several more writes to be refused.
      await sleep(1500);
      expect([calls, heard]).toEqual([[0, 1], []]);
      expect(await room.status()).toMatchObject({ waiting: 2 });

      await fault.end();
      await settled(room);
      await until("the worker is ready", async () => (await readiness(worker)) === 200);
      expect(calls).toEqual([0, 1, 2]);
      expect(await letters(room)).toMatchObject([{ reason: "rejected", attempts: 1 }]);
      expect(heard).toHaveLength(1);
    },
    { place: "withRefusedLetters" },
  );
}
