import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { beforeAll, expect, onTestFinished } from "vitest";
import { launchChromium } from "./chromium.js";

const AXE = readFileSync(createRequire(import.meta.url).resolve("axe-core/axe.min.js"), "utf8");

/** Gives `open(url)`. A test fails if its page throws, breaks the policy or asks another origin for anything. */
export function useBrowser(cleanUp) {
  let browser;
  beforeAll(async () => {
    browser = await launchChromium();
    cleanUp(() => browser.close());
  }, 600_000);

  return async (url: string, options = {}) => {
    const page = await browser.newPage({ reducedMotion: "reduce", ...options });
    page.setDefaultTimeout(60_000);
    const problems = [];
    page.on("pageerror", (error) => problems.push(error.message));
    page.on("console", (line) => /Security Policy|Trusted/.test(line.text()) && problems.push(line.text()));
    page.on(
      "request",
      (sent) => new URL(sent.url()).origin !== new URL(url).origin && problems.push(sent.url()),
    );
    onTestFinished(async () => {
      await page.close();
      expect(problems).toEqual([]);
    });
    await page.goto(url);
    return page;
  };
}

export const press = (scope, name: string) => scope.getByRole("button", { name, exact: true }).click();

export const textOf = (locator) =>
  expect.poll(async () => (await locator.allInnerTexts()).join("\n").replace(/\s+/g, " ").trim(), {
    timeout: 60_000,
  });

/** Fails on what axe calls serious or critical, and on a page that is wider than its window. */
export async function expectUsable(page, view: string) {
  if (!(await page.evaluate(() => "axe" in window))) await page.evaluate(AXE);
  const { violations } = await page.evaluate(() =>
    window.axe.run({ resultTypes: ["violations"], preload: false }),
  );
  const serious = violations
    .filter(({ impact }) => impact === "serious" || impact === "critical")
    .flatMap(({ id, nodes }) => nodes.map((node) => `${id}: ${node.html} ${node.failureSummary}`));
  expect.soft(serious, view).toEqual([]);
  expect
    .soft(await page.evaluate(() => document.documentElement.scrollWidth - innerWidth), view)
    .toBeLessThanOrEqual(0);
}
