import { expect, test } from "vitest";
import { collect, until } from "../support/wait.js";
import { connect, consume, DONE, letter, newPath, open, record } from "./rig.js";

const ids = (letters) => letters.map(({ id }) => id);
const refuse = (table) =>
  `CREATE TRIGGER refuse BEFORE INSERT ON ${table} BEGIN SELECT RAISE(ABORT, 'no room'); END`;

test("letters keep their order, any text that is not empty is an id, and a second add or remove counts nothing", async () => {
  const transport = open();
  const store = transport.letters("q");
  const odd = ["z", "a\0b", "a", "'; --", "1", "01", " "];
  expect(await store.add(odd.map((id) => letter(id)))).toBe(7);
  expect(await store.add([letter("a"), letter("new")])).toBe(1);
  expect(ids(await store.get(["missing", "z", ...odd.toReversed()]))).toEqual(odd);
  expect(await transport.letters("other").remove(odd)).toBe(0);
  expect(await store.remove([...odd, "a"])).toBe(7);
  expect(await store.count()).toBe(1);
});

test("a scan skips nothing while letters go, and ends where the store ended", async () => {
  const store = open().letters("q");
  const all = Array.from({ length: 5000 }, (_, n) => letter(`L${n}`));
  await store.add(all);
  const seen = [];
  for await (const batch of store.scan()) {
    seen.push(ids(batch));
    await store.remove(ids(batch));
    await store.add([letter(`later${seen.length}`)]);
  }
  expect(seen.length).toBeGreaterThan(1);
  expect(seen.flat()).toEqual(ids(all));
});

test("large letters come in short batches", async () => {
  const store = open().letters("q");
  await store.add(["a", "b", "c"].map((id) => letter(id, { body: "x".repeat(200_000) })));
  expect((await collect(store.scan())).map(ids)).toEqual([["a", "b"], ["c"]]);
});

test("a letter of a newer format is refused", async () => {
  const store = open().letters("q");
  await store.add([letter("L", { version: 2 })]);
  await expect(store.get(["L"])).rejects.toThrow(/format version 2/);
});

test("a replay that cannot store its record keeps the letter, and two at once move it once", async () => {
  const path = newPath();
  const stores = [open(path).letters("q"), open(path).letters("q")];
  const moves = [{ letterId: "L", record: record("a") }];
  await stores[0].add([letter("L")]);
  connect(path).exec(refuse("messages"));
  await expect(stores[0].replay(moves)).rejects.toThrow(/no room/);
  expect(await stores[0].count()).toBe(1);

  connect(path).exec("DROP TRIGGER refuse");
  expect((await Promise.all(stores.map((store) => store.replay(moves)))).sort()).toEqual([0, 1]);
  expect(await open(path).depth("q")).toMatchObject({ waiting: 1 });
});

test("a refused letter holds back its own message and key, and nothing else", async () => {
  const path = newPath();
  const transport = open(path);
  connect(path).exec(refuse("letters"));
  await transport.send("q", [record("bad", { key: "k" }), record("behind", { key: "k" }), record("other")]);
  const worker = await consume(transport, {
    onDelivery: (delivery) =>
      delivery.settle(delivery.record.body === "bad" ? { kind: "dead", letter: letter("L") } : DONE),
  });
  await until("three writes were refused", () => worker.troubles.length >= 3);
  expect(worker.troubles[0]).toEqual(["dead-letter write", expect.stringContaining("no room")]);
  expect(worker.settled.map(({ record }) => record.body)).toEqual(["other"]);
  expect(await transport.depth("q")).toMatchObject({ waiting: 2, active: 1 });

  connect(path).exec("DROP TRIGGER refuse");
  await worker.drained();
  expect(worker.bodies()).toEqual(["bad", "other", "behind"]);
  expect(worker.troubles.at(-1)).toEqual(["dead-letter write", undefined]);
  expect(await transport.letters("q").count()).toBe(1);
});
