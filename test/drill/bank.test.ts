import { rmSync } from "node:fs";
import { expect, it } from "vitest";
import { startNode } from "../support/cli.js";
import { JITI } from "./short-drill.js";

async function bank(cleanUp, ...more) {
  const flags = ["--messages", "1000", "--passes", "1", "--lease", "1000", "--json", ...more];
  const drill = startNode([JITI, "drill/bank/main.ts", ...flags], { cleanUp });
  // After a SIGKILL it could not end its processes.
  cleanUp(async () => {
    drill.child.kill("SIGTERM");
    await drill.ended;
  });
  const { status, stdout, stderr } = await drill.ended;
  expect(stdout, stderr).toMatch(/^\{/);
  return { status, stderr, ...JSON.parse(stdout) };
}

it.concurrent(
  "a short bank drill ends with exact books",
  { timeout: 300_000 },
  async ({ onTestFinished }) => {
    const result = await bank(onTestFinished, "--transport", "sqlite");
    expect(result, result.stderr).toMatchObject({
      status: 0,
      transfers: 1000,
      wrongBalances: 0,
      lost: 0,
      repeated: 0,
      phantom: 0,
    });
  },
);

it.concurrent(
  "without transaction, the same drill fails its audit",
  { timeout: 300_000 },
  async ({ onTestFinished }) => {
    const result = await bank(onTestFinished, "--transport", "postgres", "--no-transaction");
    expect(result).toMatchObject({ status: 1, passed: false, transfers: 1000 });
    rmSync(/the logs are in (.*)/.exec(result.stderr)[1], { recursive: true });
    expect(result.wrongBalances).toBeGreaterThan(0);
    expect(result.phantom).toBeGreaterThan(0);
  },
);
