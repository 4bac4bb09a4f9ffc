import { expect, it } from "vitest";
import { check } from "../../drill/check.js";
import { shortDrill } from "./short-drill.js";

it("a short drill on SQLite passes, and fails once loss or reordering is planted in its evidence", async () => {
  const evidence = await shortDrill("sqlite");
  const { sent, journal, letters } = evidence;
  const [first, second] = sent.filter(
    ({ key, acknowledged, expected }) => key === "k1" && acknowledged && expected === "handled",
  );
  const notesOf = ({ n }) => journal.filter((note) => note[1] === n);
  const without = ({ n }) => journal.filter((note) => note[1] !== n);

  expect(check({ ...evidence, journal: without(first) }).lost).toEqual([first.n]);
  expect(check({ ...evidence, journal: [...notesOf(second), ...without(second)] }).outOfOrder).toContain(
    second.n,
  );
  const kept = letters.filter(({ reason }) => reason !== "invalid");
  const invalid = sent.filter(({ acknowledged, expected }) => acknowledged && expected === "invalid");
  expect(invalid.length).toBeGreaterThan(0);
  expect(check({ ...evidence, letters: kept }).lost).toEqual(invalid.map(({ n }) => n));
}, 300_000);
