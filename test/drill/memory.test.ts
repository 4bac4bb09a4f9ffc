import { expect, it } from "vitest";
import { startNode } from "../support/cli.js";
import { JITI } from "./short-drill.js";

const weigh = (...flags) =>
  startNode([
    JITI,
    "drill/memory/main.ts",
    "--transport",
    "sqlite",
    "--messages",
    "30000",
    "--json",
    ...flags,
  ]).ended;

it("a worker's memory stays flat, and the memory drill fails once a leak is planted", async () => {
  const [sound, leaking] = await Promise.all([weigh(), weigh("--plant-leak")]);
  expect(sound.status, sound.stdout + sound.stderr).toBe(0);
  expect(JSON.parse(sound.stdout)).toMatchObject({ flat: true, handled: 29_940, dead: 60 });
  expect(leaking.status).toBe(1);
  expect(JSON.parse(leaking.stdout)).toMatchObject({ flat: false, handled: 29_940, dead: 60 });
}, 300_000);
