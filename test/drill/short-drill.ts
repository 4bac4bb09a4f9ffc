import { chmodSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { readEvidence } from "../../drill/check.js";
import { project, ROOT, startNode } from "../support/cli.js";

export const JITI = join(ROOT, "node_modules/jiti/lib/jiti-cli.mjs");

/** Runs the drill's own command, with each kind of fault once. It must pass. Gives the evidence. */
export async function shortDrill(transport: string) {
  const flags = ["--transport", transport, "--messages", "3000", "--passes", "1", "--lease", "1000"];
  const scratch = project();
  // Under root, PostgreSQL runs as another user, who must be able to reach its folder.
  chmodSync(scratch, 0o711);
  const drill = startNode([JITI, "drill/main.ts", ...flags, "--json", "--keep"], {
    env: { TMPDIR: scratch },
  });
  // After a SIGKILL it could not end its workers and its broker.
  onTestFinished(async () => {
    drill.child.kill("SIGTERM");
    await drill.ended;
  });
  const { status, stdout, stderr } = await drill.ended;

  expect(status, stderr).toBe(0);
  const result = JSON.parse(stdout);
  expect(result).toMatchObject({ passed: true, acknowledged: 3000, lost: 0, outOfOrder: 0, wrong: 0 });
  expect(result.letters).toBeGreaterThan(0);
  expect(result.cutShort + result.repeats, "the faults hit no running message").toBeGreaterThan(0);
  return readEvidence(/the evidence is in (.*)/.exec(stderr)[1]);
}
