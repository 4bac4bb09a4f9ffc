import { expect } from "vitest";
import { until } from "../support/wait.js";
import type { Case } from "./cases.js";

const SECRET = "hunter2xyzzy";

export function secrets(it: Case) {
  it("however a message fails, its payload is in no log line", async ({ open, start }) => {
    await open().sendRaw([
      { type: "JOB", body: `{"n": ${SECRET}}` },
      { type: "JOB", body: JSON.stringify({ n: SECRET }) },
      { type: "JOB", body: JSON.stringify({ n: 1, failures: 9, card: SECRET }) },
      { type: "OTHER", body: JSON.stringify({ card: SECRET }) },
      { body: SECRET },
    ]);
    const { stdout, stderr } = await start(["worker", "--drain", "--json"]).ended;
    expect(JSON.parse(stdout)).toMatchObject({ dead: 5 });
    expect(stderr).toContain("A passing fault.");
    expect(stderr).not.toContain(SECRET);
  });

  it(
    "a password is in no output of a command that cannot connect",
    async ({ start, subject, cleanUp }) => {
      const url = await subject.urlWithPassword(SECRET, cleanUp);
      expect(url).toContain(SECRET);
      const commands = [["send", "JOB", '{"n":1}'], ["status"], ["dlq", "list"]];
      const results = await Promise.all(commands.map((args) => start([...args, "--url", url]).ended));
      expect(results.map(({ status }) => status)).not.toContain(0);

      const worker = start(["worker", "--url", url]);
      await until(
        "the worker complains",
        () => worker.child.exitCode !== null || /Trouble/.test(worker.stderr),
      );
      worker.child.kill("SIGTERM");
      for (const { stdout, stderr } of [...results, await worker.ended]) {
        expect(stderr).not.toBe("");
        expect(stdout + stderr).not.toContain(SECRET);
      }
    },
    { ability: "password" },
  );
}
