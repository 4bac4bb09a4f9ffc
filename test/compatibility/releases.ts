import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { ROOT, startNode } from "../support/cli.js";

const FIXTURES = join(ROOT, "test/fixtures");

/** What each release wrote. A test works on a copy, and never changes these files. */
export const RELEASES = readdirSync(FIXTURES)
  .filter((name) => /^\d/.test(name))
  .map((version) => {
    const path = (name) => join(FIXTURES, version, name);
    return {
      version,
      queue: `orders-${version}`,
      path,
      json: (name) => JSON.parse(readFileSync(path(name), "utf8")),
    };
  });

/**
 * Runs the release's own program on today's build, against the restored `form` at `url`. It must see all that
 * it saw on that release. Fields may have been added since.
 */
export async function expectToResume(release, form, url, env = {}) {
  const acts = [
    ["resume", release.queue, `${form}.expected.json`],
    [
      "resume-features",
      `${release.queue}-${form === "outbox" ? "outbox" : "features"}`,
      `${form}.features.json`,
    ],
  ].filter(([, , recording]) => existsSync(release.path(recording)));
  expect(acts).not.toEqual([]);
  for (const [act, queue, recording] of acts) {
    const { ended } = startNode([release.path("program.mjs"), act, url, queue], { env });
    const { status, stdout, stderr } = await ended;
    expect(status, stderr).toBe(0);
    expect(JSON.parse(stdout)).toMatchObject(release.json(recording));
  }
}
