import { expect, test } from "vitest";
import { collect } from "../support/wait.js";
import { letter, range, record, rig } from "./rig.js";

const ids = (count, from = 0) => range(count).map((n) => `l${from + n}`);
const scanned = async (q) => (await collect(q.letters.scan())).flat().map(({ id }) => id);

async function withLetters(count) {
  const q = rig();
  await q.letters.add(ids(count).map((id) => letter(id)));
  return q;
}

test("letters are waiting jobs that a dashboard can show and delete", async () => {
  const q = await withLetters(3);
  const stock = q.stock(`${q.name}-dead`);
  const jobs = await stock.getJobs("waiting", 0, -1, true);
  expect(jobs.map(({ data }) => data)).toEqual(ids(3).map((id) => letter(id)));
  await jobs[1].remove();
  expect([await scanned(q), await q.letters.count()]).toEqual([["l0", "l2"], 2]);
});

test("any text is safe as an id", async () => {
  const q = rig();
  const odd = ["wait", "meta", "7", "a:b", "\ud800", "\ud801", "x".repeat(5000), "a:logs", "a"];
  expect(await q.letters.add([...odd, "7"].map((id) => letter(id)))).toBe(odd.length);
  expect((await q.letters.get(["none", "", ...odd.toReversed()])).map(({ id }) => id)).toEqual(odd);
  expect(await q.letters.remove([...odd, "7", "none"])).toBe(odd.length);
  expect(await q.letters.count()).toBe(0);
});

test.each([
  ["every letter that it has passed", (page) => page],
  ["every other one", (page) => page.filter((_, at) => at % 2)],
  ["only the last", (page) => page.slice(-1)],
])("a scan skips and repeats nothing while %s is removed and more are added", async (_, choose) => {
  const q = await withLetters(1700);
  const seen = [];
  for await (const batch of q.letters.scan()) {
    const page = batch.map(({ id }) => id);
    expect(page.length).toBeLessThanOrEqual(500);
    seen.push(...page);
    await q.letters.remove(choose(page));
    await q.letters.add([letter(`new${seen.length}`)]);
  }
  expect(seen).toEqual(ids(1700));
});

test("a scan passes over jobs of another program, and reads a queue that BullMQ 5 has paused", async () => {
  const q = await withLetters(400);
  const base = `bull:${q.name}-dead:`;
  await q.stock(`${q.name}-dead`).addBulk(range(1100).map((n) => ({ name: "other", data: n })));
  await q.redis.multi().rename(`${base}wait`, `${base}paused`).hset(`${base}meta`, "paused", 1).exec();
  await q.letters.add(ids(400, 400).map((id) => letter(id)));
  expect(await scanned(q)).toEqual(ids(800));
  await q.letters.remove(["l799", "l0"]);
  expect(await scanned(q)).toEqual(ids(798, 1));
});

test("large letters come in small batches", async () => {
  const q = rig();
  await q.letters.add(ids(4).map((id) => letter(id, record("x".repeat(3_000_000)))));
  expect((await collect(q.letters.scan())).map((batch) => batch.length)).toEqual([2, 2]);
});

test("a letter that is larger than a batch keeps its place and its body", async () => {
  const q = rig();
  const letters = [letter("a"), letter("b", record("x".repeat(5_000_000))), letter("c")];
  await q.letters.add(letters);
  expect((await collect(q.letters.scan())).flat()).toEqual(letters);
  expect(await q.letters.get(["c", "b", "a"])).toEqual(letters);
});

test("two replays at once, in opposite orders, move each letter once", async () => {
  const q = await withLetters(1200);
  const moves = ids(1200).map((id) => ({ letterId: id, record: record(id) }));
  const other = rig({ name: q.name });
  const moved = await Promise.all([q.letters.replay(moves), other.letters.replay(moves.toReversed())]);
  expect(moved[0] + moved[1]).toBe(1200);
  expect([await q.letters.count(), (await q.depth()).waiting]).toEqual([0, 1200]);
});
