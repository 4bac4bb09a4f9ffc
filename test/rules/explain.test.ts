import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { jsonLines, project, runCli } from "../support/cli.js";

const files = {
  "handlers/pay.ts": `
    import { action, convert, handler, listener, message, rules, spec, validator, where } from "postroom";
    import { z } from "zod";
    const handle = () => process.exit(9);
    export const Pay = message("Pay", z.object({ cents: z.number(), card: z.string().optional() }), { redact: ["card"] });
    const positive = spec("is positive", (m) => m.cents > 0, { path: "cents" });
    export default [
      convert(message("Old", z.number()), Pay, (cents) => ({ cents })),
      validator(Pay, positive),
      handler(Pay, { name: "large", canHandle: positive.and(where({ cents: { $gte: 100 } })), handle }),
      handler(Pay, { name: "rest", handle }),
      listener(Pay, { name: "fraud", handle, canHandle(m) { if (m.card) throw new Error("bad " + m.card); return false; } }),
      action(Pay, { name: "act", handle }),
      rules({ group: "g", type: "Pay", rules: Array.from({ length: 30 }, (_, id) => ({ id, when: { cents: id }, then: "act" })) }),
    ];`,
};
const explain = (cwd, input, ...flags) => runCli(["explain", "--file", "-", ...flags], { cwd, input });
const lines = (...items) => items.map((item) => JSON.stringify(item)).join("\n");

test("--json gives each item's route, runs no step, masks secrets and makes no queue", async () => {
  const cwd = project(files);
  const input = lines(
    { type: "Old", data: 25 },
    { type: "Pay", data: { cents: 500, card: "4111111111111111" } },
    { type: "Pay", data: { cents: -1 } },
    { type: "Pya", data: {} },
  );
  const { status, stdout } = await explain(cwd, input, "--json");
  const [converted, threw, invalid, unknown] = jsonLines(stdout);
  expect(converted).toMatchObject({
    line: 1,
    type: "Old",
    convertedTo: "Pay",
    outcome: "done",
    reason: null,
  });
  expect(converted.steps.filter((each) => each.runs).map((each) => each.step)).toEqual(["rest", "g/25"]);
  expect(converted.steps).toHaveLength(33);
  expect(converted.steps[0]).toEqual({
    step: "large",
    kind: "handler",
    runs: false,
    why: 'cents does not match {"$gte": 100}',
  });
  expect(threw.outcome).toBe("retry");
  expect(threw.steps.slice(1, 3).map((each) => each.why)).toEqual([
    'the chain ends at "large"',
    "canHandle threw: bad [redacted]",
  ]);
  expect(invalid).toMatchObject({ reason: "invalid", issues: [{ path: "cents", message: "is positive" }] });
  expect(unknown).toMatchObject({ outcome: "dead", reason: "unknown-type", type: "Pya" });
  expect(stdout).not.toContain("4111");
  expect(status).toBe(0);
  expect(readdirSync(cwd)).not.toContain(".postroom");
});

test("the readable form shows every step that runs, and goes on past a line that is not JSON", async () => {
  const { status, stdout, stderr } = await explain(
    project(files),
    '{"cents":1,]\n{"cents":29}',
    "--type",
    "Pay",
  );
  expect(stdout).toMatch(/^line 1 {2}would be a dead letter \(malformed\)\n {2}Not JSON/);
  expect(stdout).toContain("line 2: Pay  would be handled");
  expect(stdout).toMatch(/no +rule +g\/0 +cents does not match 0\n/);
  expect(stdout).toMatch(/runs +rule +g\/29\n {2}and 9 more rules/);
  expect(stderr).toContain("1 item could not be read");
  expect(status).toBe(1);
});

test("a bad rule file is a fault of configuration", async () => {
  const { status, stderr } = await explain(project({ ...files, "handlers/x.rules.json": "{" }), "{}");
  expect(stderr).toContain("x.rules.json, line 1");
  expect(status).toBe(2);
});
