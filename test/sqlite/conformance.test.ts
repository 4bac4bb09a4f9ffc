import { DatabaseSync } from "@photostructure/sqlite";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { capabilities } from "../conformance/capabilities.js";
import { casesOf } from "../conformance/cases.js";
import { Job } from "../conformance/scene.js";
import type { Subject } from "../conformance/subject.js";
import { conformance } from "../conformance/suite.js";

const pathOf = (url: string) => url.slice("sqlite:".length);

async function fresh(cleanUp) {
  const dir = mkdtempSync(join(tmpdir(), "postroom-sqlite-"));
  cleanUp(() => rmSync(dir, { recursive: true, force: true }));
  return { url: `sqlite:${join(dir, "queue.db")}`, queue: "jobs" };
}

/** A fault that another connection brings about with one statement, and ends with another. */
const faultOf = (start: string, end: string) => async (cleanUp) => {
  const place = await fresh(cleanUp);
  const tool = new DatabaseSync(pathOf(place.url), { timeout: 30_000 });
  cleanUp(() => tool.close());
  return { ...place, start: () => tool.exec(start), end: () => tool.exec(end) };
};

const subject: Subject = {
  lease: 3000,
  fresh,
  withOutage: faultOf("BEGIN IMMEDIATE", "ROLLBACK"),
  withRefusedLetters: faultOf(
    "CREATE TRIGGER refuse BEFORE INSERT ON letters BEGIN SELECT RAISE(ABORT, 'no room'); END",
    "DROP TRIGGER refuse",
  ),
  damageLetter({ url, queue }, id, text) {
    const tool = new DatabaseSync(pathOf(url), { timeout: 30_000 });
    tool.prepare("UPDATE letters SET json = ? WHERE queue = ? AND id = ?").run(text, queue, id);
    tool.close();
  },
  skips: { password: "A SQLite URL has no password." },
};

conformance(subject);
capabilities(casesOf(subject, "capabilities"));

const it = casesOf(subject, "sqlite");

it("a worker whose file is deleted says so and exits with a failure", async ({ open, start, noted, url }) => {
  await open().send(Job, { n: 0 });
  const worker = start(["worker"]);
  await noted({ event: "end" });
  rmSync(pathOf(url));
  expect(await worker.ended).toMatchObject({ status: 1, stderr: expect.stringContaining("was deleted") });
});

it("eight processes that make the file at the same moment all send", async ({ open, run }) => {
  await Promise.all(Array.from({ length: 8 }, (_, n) => run(["send", "JOB", JSON.stringify({ n })])));
  expect(await open().status()).toMatchObject({ waiting: 8 });
});
