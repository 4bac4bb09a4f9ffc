import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { afterAll, describe, expect, it } from "vitest";
import { type Figure, isMet, race, spread } from "../../bench/figure.js";
import { Lab, ROOT } from "../../bench/lab.js";
import { DeliveryChecker } from "../../bench/sides/delivery-checker.js";
import { payloadOf } from "../../bench/sides/workload.js";

const bench = (...args: string[]) =>
  promisify(execFile)(process.execPath, ["node_modules/jiti/lib/jiti-cli.mjs", "bench/main.ts", ...args], {
    cwd: ROOT,
  });

describe("the command", () => {
  it("runs a named part and prints its ratios", async () => {
    const { stdout } = await bench("sqlite", "--scale", "0.002", "--rounds", "1");
    expect(stdout).toMatch(/SQLite, concurrency 256 +[\d.]+× +[\d,.]+\/s; plainjob [\d,.]+\/s/);
    expect(stdout).not.toContain("Kafka");
  });

  it.each([
    [["sqlight"], /No part is named "sqlight". Use dispatch, rules/],
    [["--write", "--scale", "0.1"], /--write is for full runs/],
  ])("refuses %j", async (args, stderr) => {
    await expect(bench(...args)).rejects.toMatchObject({ code: 2, stderr: expect.stringMatching(stderr) });
  });
});

describe("a side", () => {
  const lab = new Lab({ scale: 1 });
  afterAll(() => lab.close());

  it.each(["postroom", "plainjob"] as const)("fails if %s loses a message", async (side) => {
    const place = await lab.place("sqlite");
    await lab.run(side, "fill", { ...place, first: 0, count: 19 });
    await expect(lab.run(side, "work", { ...place, sent: 20, take: 20, patience: 500 })).rejects.toThrow(
      /Messages were lost: only \d+ of 20/,
    );
  });
});

describe("the roll call", () => {
  const call = (numbers: number[], keys?: number) => {
    const roll = new DeliveryChecker({ sent: 3, take: 3, keys, patience: 1 });
    roll.complete.catch(() => {});
    for (const n of numbers) roll.tick(payloadOf(n, keys));
    return () => roll.finish();
  };

  it("passes every message once, in any order if there are no keys", () => {
    expect(call([2, 0, 1])()).toMatchObject({ handled: 3 });
  });
  it("lets no repeat stand in for a lost message", () => expect(call([0, 1, 1])).toThrow("only 2 of 3"));
  it("fails a repeat", () => expect(call([0, 1, 1, 2])).toThrow("Message 1 was handled twice"));
  it("fails a key out of order", () => expect(call([0, 2, 1], 1)).toThrow("Message 1 was handled after 2"));
});

describe("a figure", () => {
  const runs = (...rates: number[]) =>
    rates.map((rate) => ({ rate, handled: 1, cpuMicrosEach: 1, peakMB: 1 }));

  it("is the median of the ratios of each round, which one lucky round cannot carry", () => {
    const figure = race("work", runs(90, 400, 160), "peer", runs(100, 100, 200), 1);
    expect(spread(figure)).toBe("0.9× (0.8–4)");
    expect(isMet(figure)).toBe(false);
  });

  it("meets a ceiling only from below", () => {
    const memory = (value: number): Figure => ({
      label: "",
      unit: "MB",
      values: [value],
      target: { atMost: 200 },
    });
    expect([199, 201, NaN].map((value) => isMet(memory(value)))).toEqual([true, false, false]);
  });
});
