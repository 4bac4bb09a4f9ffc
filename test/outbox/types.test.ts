import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT, startNode } from "../support/cli.js";
import { generatePrismaClient } from "./prisma.js";

test("a step's transaction has the type of its library", { timeout: 240_000 }, async () => {
  await generatePrismaClient();
  const tsc = join(ROOT, "node_modules/typescript/bin/tsc");
  const { status, stdout } = await startNode([tsc, "-p", "test/outbox/types"]).ended;
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});
