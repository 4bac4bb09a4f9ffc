import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT, startNode } from "../support/cli.js";

// An @ts-expect-error above a line that compiles is an error too, so this fails in both directions.
test("the right programs compile with no cast, and the mistakes do not", { timeout: 240_000 }, async () => {
  const tsc = join(ROOT, "node_modules/typescript/bin/tsc");
  const { status, stdout } = await startNode([tsc, "-p", "test/types"]).ended;
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});
