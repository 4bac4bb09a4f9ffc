import { join } from "node:path";
import { build } from "esbuild";
import { expect } from "vitest";
import { deployment, expectProgramToRun, PROGRAM_FILES, SQLITE } from "../package/packaging.js";
import { project } from "../support/cli.js";

export function builds(it) {
  it("the CommonJS build runs where no ES module can be required", async (place) => {
    const main = join(project(PROGRAM_FILES, place.cleanUp), "main.cjs");
    await expectProgramToRun(["--no-experimental-require-module", main], place);
  });

  it("an esbuild bundle runs with no node_modules but SQLite's", async (place) => {
    const outfile = join(deployment(place.url, place.cleanUp), "bundle.cjs");
    const { warnings } = await build({
      entryPoints: [join(project(PROGRAM_FILES, place.cleanUp), "main.mjs")],
      outfile,
      bundle: true,
      minify: true,
      platform: "node",
      external: place.url.startsWith("sqlite:") ? [SQLITE] : [],
      // A linked package is not inside node_modules, where esbuild keeps quiet about this.
      logOverride: { "empty-import-meta": "silent" },
    });
    expect(warnings).toEqual([]);
    await expectProgramToRun([outfile], place);
  });
}
