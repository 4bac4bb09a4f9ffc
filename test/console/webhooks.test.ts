import { join } from "node:path";
import { expect, test } from "vitest";
import { webhookExamples } from "../../handlers/github/examples.js";
import { ROOT, runCli } from "../support/cli.js";
import { press, textOf, useBrowser } from "./browser.js";
import { fileCleanUp, scene } from "./scene.js";

const open = useBrowser(fileCleanUp());

const PATCH = `{
  "repository": {
    "is_template": false, "web_commit_signoff_required": false, "topics": [],
    "visibility": "public", "custom_properties": {}
  }
}`;

test("an operator walks from the 53 webhook letters through a dry run, an edit and a replay", async () => {
  const { cwd, url, room, serve } = scene();
  const handlers = ["--handlers", join(ROOT, "handlers")];
  const drain = async () =>
    JSON.parse((await runCli(["worker", "--drain", "--json", "--url", url, ...handlers], { cwd })).stdout);
  await room.sendRaw(webhookExamples());
  const [server, first] = await Promise.all([serve(handlers), drain()]);
  expect(first).toMatchObject({ handled: 276, dead: 53 });

  const page = await open(server.url);
  const dialog = page.getByRole("dialog");
  const [largest] = await room.deadLetters().summary();
  await textOf(page.locator("h1")).toContain("53 dead letters");
  await textOf(page.locator(".causes li").first()).toContain(
    `${largest.count} repository.is_template is missing`,
  );

  await press(page, "Dry run");
  await textOf(dialog).toContain("0 would pass 53 would fail");
  await textOf(dialog).toContain("dlq replay --all --dry-run --queue default");
  await press(dialog, "Cancel");

  // One letter, by its payload.
  await page.getByRole("link", { name: "repository.custom_properties is missing" }).click();
  await page.getByRole("link", { name: "github.dependabot_alert" }).click();
  await textOf(page.locator(".line.marked")).toBe('"repository": { repository.custom_properties is missing');
  await press(page, "Edit");
  await textOf(dialog.locator(".check")).toContain("repository.custom_properties is missing");
  await page.keyboard.press("ArrowRight");
  await page.keyboard.insertText('"custom_properties": {}');
  await textOf(dialog.locator(".check")).toContain("The bytes cannot be read");
  await page.keyboard.insertText(",");
  await textOf(dialog.locator(".check")).toContain("It passes");
  await press(dialog, "Replay 1 dead letter");
  await textOf(dialog).toContain("Replayed 1 dead letter");
  await press(dialog, "Done");
  await textOf(page.locator("main")).toContain("The queue has 52 dead letters");

  // The largest cause, by a patch. Some of its letters have other problems too.
  await page.getByRole("link", { name: "Overview" }).click();
  await press(page, `Edit cause ${largest.cause}`);
  await dialog.getByLabel("Merge patch").fill(PATCH);
  await press(dialog, "Dry run");
  await textOf(dialog).toContain("would pass");
  const [, fixed, left] = /(\d+) would pass\s+(\d+) would fail/.exec(await dialog.innerText()).map(Number);
  expect([fixed > 0, left > 0, fixed + left]).toEqual([true, true, largest.count]);
  expect(await room.status()).toMatchObject({ waiting: 1, dead: 52 });

  await dialog.getByLabel("letters a second").fill("100");
  await press(dialog, `Replay ${largest.count} dead letters`);
  await textOf(dialog).toContain(`Replayed ${fixed} dead letters`);
  await textOf(dialog).toContain(`Skipped ${left}.`);
  await press(dialog, "Done");
  await textOf(page.locator("h1")).toContain(`${52 - fixed} dead letters`);
  expect(await drain()).toMatchObject({ handled: fixed + 1, dead: 0 });
}, 300_000);
