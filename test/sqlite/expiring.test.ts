import { randomUUID } from "node:crypto";
import { expect, onTestFinished, test, vi } from "vitest";
import { until } from "../support/wait.js";
import { connect, consume, newPath, open, record } from "./rig.js";

const HOUR = 3_600_000;

const once = (prefix: string, count: number, unique = HOUR) =>
  Array.from({ length: count }, (_, n) => record("{}", { id: `${prefix}${n}`, unique }));

function withClock() {
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => void vi.useRealTimers());
  const path = newPath();
  const transport = open(path);
  const tool = connect(path);
  const rows = (table: string) => tool.prepare(`SELECT count(*) AS n FROM ${table}`).get().n;
  return { transport, tool, rows, pass: (ms: number) => vi.setSystemTime(Date.now() + ms) };
}

test("senders prune expired ids faster than they add new ones", async () => {
  const { transport, rows, pass } = withClock();
  await transport.send("q", once("old", 4000));
  pass(HOUR);
  await transport.send("q", once("new", 2500));
  expect(rows("unique_hashes")).toBe(2500);
});

test("an idle worker prunes what has expired, but not an id that was sent again since", async () => {
  const { transport, rows, pass } = withClock();
  await transport.send("other", once("a", 3000));
  await transport.send("other", once("b", 3000));
  await transport.state("s").swap([{ name: "n", write: { expected: null, value: "v", ttl: HOUR } }]);
  pass(HOUR);
  await transport.send("other", once("b", 1));
  await consume(transport);
  await until("all is pruned", () => rows("unique_batches") === 1);
  expect([rows("unique_hashes"), rows("state")]).toEqual([1, 0]);
});

test("ids that share a hash are told apart", async () => {
  const { transport, tool, rows } = withClock();
  // The first pair comes after about 80,000 ids, and all but certainly before 500,000.
  const shared = () => tool.prepare("SELECT count(*) - count(DISTINCT hash) AS n FROM unique_hashes").get().n;
  const all = [];
  do {
    const more = Array.from({ length: 50_000 }, () => record("{}", { id: randomUUID(), unique: HOUR }));
    await transport.send("q", more);
    all.push(...more);
  } while (shared() === 0 && all.length < 500_000);
  expect(shared()).toBeGreaterThan(0);
  expect(rows("messages")).toBe(all.length);
  await transport.send("q", all.slice(-2000));
  expect(rows("messages")).toBe(all.length);
});

test("the ids of one call keep their own types and windows", async () => {
  const { transport, rows, pass } = withClock();
  const mixed = ["A", "B", undefined].flatMap((type) =>
    ["a", "a\0", "\ud800", '"a"'].map((id, n) => record("{}", { id, type, unique: (1 + (n % 2)) * HOUR })),
  );
  await transport.send("q", [...mixed, record("{}"), ...mixed]);
  expect(rows("messages")).toBe(13);
  pass(HOUR);
  await transport.send("q", mixed);
  expect(rows("messages")).toBe(19);
});

test("an id is not remembered if its record could not be stored", async () => {
  const { transport, tool } = withClock();
  await transport.send("q", once("first", 1));
  tool.exec("CREATE TRIGGER refuse BEFORE INSERT ON messages BEGIN SELECT RAISE(ABORT, 'no room'); END");
  await expect(transport.send("q", once("a", 1))).rejects.toThrow("no room");
  tool.exec("DROP TRIGGER refuse");
  await transport.send("q", once("a", 1));
  expect(await transport.depth("q")).toMatchObject({ waiting: 2 });
});

test("tables of a newer format refuse what needs them, and plain sends go on", async () => {
  const { transport, tool } = withClock();
  await transport.send("q", once("a", 1));
  tool.exec("UPDATE expiring_format SET version = 2");
  await expect(transport.send("q", once("b", 1))).rejects.toThrow("format version 2");
  await expect(transport.state("s").list()).rejects.toThrow("format version 2");
  await transport.send("q", [record("{}")]);
  expect(await transport.depth("q")).toMatchObject({ waiting: 2 });
});
