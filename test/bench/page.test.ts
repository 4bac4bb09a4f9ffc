import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { CHART, PAGE, render, RESULTS } from "../../bench/report/publish.js";

const read = (path: string) => readFileSync(path, "utf8");

it("the page and its chart show the recorded results", async () => {
  expect(await render(JSON.parse(read(RESULTS)), read(PAGE))).toEqual({ page: read(PAGE), svg: read(CHART) });
});

it("a missed target is marked on the page", async () => {
  const race = { beside: "a peer", ours: [900], theirs: [100] };
  const slow = { label: "Slow work", unit: "×", values: [9], target: { atLeast: 10 }, race };
  const { page } = await render({ machine: "A machine.", parts: { sqlite: [slow] } }, read(PAGE));
  expect(page).toMatch(/Slow work +\| 900 +\| a peer +\| 100 +\| 9×, \*\*missed\*\* +\| ≥ 10×/);
});

it("each transport is shown with its own target", async () => {
  const within = (atMost) => [{ label: "Latency", unit: "ms", values: [2], target: atMost && { atMost } }];
  const parts = {
    "light-load:sqlite": within(3),
    "light-load:postgres": within(10),
    "light-load:kafka": within(undefined),
  };
  const { page } = await render({ machine: "A machine.", parts }, read(PAGE));
  expect(page).toContain("≤ 3 ms on SQLite; ≤ 10 ms on PostgreSQL |");
});
