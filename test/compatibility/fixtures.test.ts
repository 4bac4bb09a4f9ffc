import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "@photostructure/sqlite";
import { describe, expect, test } from "vitest";
import { jsonLines, project, ROOT, runCli, startNode } from "../support/cli.js";
import { expectToResume, RELEASES } from "./releases.js";

const { version: current } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));

describe.each(RELEASES)("what $version wrote", (release) => {
  function copyOfDatabase() {
    const path = join(project(), "queue.db");
    copyFileSync(release.path("sqlite.db"), path);
    return path;
  }

  test("its SQLite file is listed, handled, retried and replayed as it was then", async () => {
    await expectToResume(release, "sqlite", `sqlite:${copyOfDatabase()}`);
  });

  test("its export is imported, listed and replayed as it was then", async () => {
    const url = `sqlite:${join(project(), "queue.db")}`;
    const file = release.path("export.jsonl");
    const run = await runCli([
      "dlq",
      "import",
      "--file",
      file,
      "--url",
      url,
      "--queue",
      release.queue,
      "--json",
    ]);
    expect(jsonLines(run.stdout)).toEqual([{ imported: jsonLines(readFileSync(file, "utf8")).length }]);
    await expectToResume(release, "export", url);
  });

  test("its SQLite file, once a newer release has had it, is refused and keeps every byte", async () => {
    const path = copyOfDatabase();
    const db = new DatabaseSync(path);
    db.exec("PRAGMA user_version = 999; PRAGMA wal_checkpoint(TRUNCATE)");
    db.close();
    const before = readFileSync(path);
    const run = await startNode([release.path("program.mjs"), "resume", `sqlite:${path}`, release.queue])
      .ended;
    expect(run.stderr).toMatch(/has format version 999.*Upgrade postroom/);
    expect(readFileSync(path).equals(before)).toBe(true);
  });
});

test("the version in package.json has its fixtures, and the writer refuses to write them again", async () => {
  expect(RELEASES.map(({ version }) => version)).toContain(current);
  const run = await startNode(["node_modules/jiti/lib/jiti-cli.mjs", "tools/fixtures/write.ts"]).ended;
  expect(run.stderr).toContain(`test/fixtures/${current} exists`);
  expect(run.status).toBe(2);
});

// The other tests hold today's code to a recording. This one holds the recording to the manual.
describe.each(["sqlite", "bullmq", "kafka"])("the recording of 1.0.0 on %s", (form) => {
  const release = RELEASES.find(({ version }) => version === "1.0.0");
  const seen = release.json(`${form}.expected.json`);
  const story = ({ steps }) =>
    steps.map(({ payload, step, attempt }) => `${payload.name} ${step} ${attempt}`);
  const reasons = (letters) => Object.fromEntries(letters.map((one) => [one.messageId, one.reason]));

  test("finds every letter whole", () => {
    expect(reasons(seen.found.letters)).toEqual({
      rejected: "rejected",
      large: "rejected",
      edited: "rejected",
      failed: "failed",
      invalid: "invalid",
      tombstone: "invalid",
      unknown: "unknown-type",
      binary: "malformed",
    });
    const letters = Object.fromEntries(seen.found.letters.map((letter) => [letter.messageId, letter]));
    expect(letters).toMatchObject({
      rejected: { key: "carol", headers: { tenant: "Zoë" }, completed: ["notify"], redact: ["card"] },
      edited: {
        body: '{"name":"edited","total":11}',
        originalBody: '{"name":"edited","total":10}',
        replays: 1,
      },
      tombstone: { body: null },
      binary: {
        bodyBase64: "wygA/4A=",
        keyBase64: "gP8G",
        rawHeaders: [
          ["twice", "one"],
          ["twice", "two"],
          ["empty", form === "kafka" ? "" : null],
          ["bytes", { base64: "/w==" }],
        ],
      },
    });
    expect(JSON.parse(letters.large.body).note).toHaveLength(2100);
    expect(seen.found.masked).toContain("rejected");
  });

  test("goes on with each message where it stood, and repeats no step that had completed", () => {
    const whole = (name) => [`${name} charge 1`, `${name} notify 1`];
    expect(story(seen.handled).sort()).toEqual(
      [
        ...["waiting", "first", "second", "behind", "held", "nameless"].flatMap(whole),
        ...[
          "held print 1",
          "nameless print 1",
          "retrying charge 2",
          "half-dead notify 2",
          "replayed charge 1",
        ],
      ].sort(),
    );
    const order = (key) => seen.handled.steps.filter((one) => one.key === key).map(({ id }) => id);
    expect(order("alice")).toEqual(["retrying", "behind", "behind"]);
    expect(order("bob")).toEqual(["first", "first", "second", "second"]);
    expect(reasons(seen.buried)).toEqual({
      "half-dead": "rejected",
      killer: "crashed",
      "waiting-binary": "malformed",
    });
    expect(seen.aMonthLater && story(seen.aMonthLater)).toEqual(
      form === "kafka" ? undefined : whole("delayed"),
    );
  });

  test("replays only the steps that had failed", () => {
    expect(story(seen.replayed).sort()).toEqual([
      ...["edited", "failed", "half-dead", "large", "rejected"].map((name) => `${name} charge 1`),
      "unknown refund 1",
    ]);
    expect(seen.depth).toEqual({ waiting: 0, dead: 4 });
  });
});

describe.each(["sqlite", "postgres", "bullmq", "kafka", "outbox"])("the recording of 1.1.0 on %s", (form) => {
  const seen = RELEASES.find(({ version }) => version === "1.1.0").json(`${form}.features.json`);
  const runs = (name, { steps } = seen.handled) =>
    steps.filter(({ payload }) => payload.name === name).map(({ step, attempt }) => `${step} ${attempt}`);

  test("remembers unique ids, inbox marks and the time that a schedule missed", () => {
    expect(runs("once")).toEqual([]);
    const hasInbox = form === "postgres" || form === "outbox";
    expect(runs("booked")).toEqual(hasInbox ? ["audit 1"] : ["book 1", "audit 1"]);
    expect(seen.scheduled.map(({ id }) => id)).toEqual(
      form === "kafka" ? [] : ["nightly@2025-01-01T03:00:00.000Z"],
    );
    expect(seen.quotes).toBe(form === "sqlite" ? 1 : 0);
  });

  if (form === "outbox") {
    test("relays due and delayed rows, and keeps the order of a key", () => {
      expect([runs("delayed"), runs("unrelayed")]).toEqual([["report 1"], ["book 1", "audit 1"]]);
      const keyed = seen.handled.steps.filter(({ key }) => key === "bob");
      expect(keyed.map(({ id }) => id)).toEqual(["first", "first", "second", "second"]);
    });
  } else {
    test("goes on with throttled and deferred messages, and with a dead letter that has an origin", () => {
      expect(runs("call-2")).toEqual(["call 1"]);
      // It began to defer a day ago, so its next deferral counts as a failure.
      expect(runs("deferred")).toEqual(["call 1", "call 2"]);
      expect(seen.found).toMatchObject([
        { origin: expect.stringMatching(/^\w{32}$/), restartOf: expect.any(String), completed: ["book"] },
      ]);
      expect(runs("nameless", seen.restarted)).toEqual(["book 1", "audit 1"]);
    });
  }
});
