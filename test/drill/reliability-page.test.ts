import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { ROOT } from "../support/cli.js";

const read = (path: string) => readFileSync(join(ROOT, "docs", path), "utf8");

it("every test that the reliability page names for a failure exists", () => {
  const table = read("reliability.md").split("## Failures and their tests")[1];
  const links = [...table.matchAll(/\[(.+?)\]\((.+?)\)/g)].map(([, name, path]) => ({ name, path }));
  expect(links.length).toBeGreaterThan(30);
  expect(links.filter(({ name, path }) => !read(path).includes(name))).toEqual([]);
});
