import { execSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { beforeAll, expect, test, vi } from "vitest";
import { CLI, jsonLines } from "../support/cli.js";
import { until } from "../support/wait.js";
import { expectUsable, press, textOf, useBrowser } from "./browser.js";
import { MARKUP } from "./handlers/payments.js";
import { CARD, fileCleanUp, HANDLERS, payment, payments, scene } from "./scene.js";

vi.setConfig({ testTimeout: 240_000 });

const QUEUES = [
  "markup",
  "masks",
  "list",
  "discard",
  "slow",
  "mixed",
  "empty",
  "waiting",
  "ticks",
  "variants",
];
const cleanUp = fileCleanUp();
const open = useBrowser(cleanUp);
const { cwd, room, fail, letters, serve } = scene(cleanUp);
let server;
let mixed;

const visit = (query: string, options = {}) => open(`${server.url}?${query}`, options);

beforeAll(async () => {
  server = await serve(["--handlers", HANDLERS, ...QUEUES.flatMap((queue) => ["--queue", queue])]);
  const refused = {
    ...payment(1, '"currency":"EUR","refuse":"Invalid token: expired"'),
    headers: { tenant: "acme" },
  };
  const binary = { type: MARKUP, body: Buffer.from([0xff, 0x00, 0x41, 0x42]) };
  const all = await fail([payment(0), refused, binary, { type: "stranger", body: "{}" }], "mixed");
  mixed = Object.fromEntries(all.map((letter) => [letter.reason, letter]));
  await room.sendRaw([payment(1)], { queue: "waiting" });
});

test("markup in a payload, an error, a type, a key and a header shows as text", async () => {
  const body = JSON.stringify({ [MARKUP]: MARKUP });
  await fail([{ type: MARKUP, key: MARKUP, headers: { note: MARKUP }, body }], "markup");
  const page = await visit("queue=markup");
  const expectText = async (selector: string, text = MARKUP) => {
    await textOf(page.locator(selector)).toContain(text);
    expect(await page.locator("#markup").count()).toBe(0);
  };
  for (const part of [".legend", ".causes .row-link", ".causes .details"]) await expectText(part);
  await page.locator("[data-row]").click();
  for (const part of ["td > a", ".name > code", "td > p"]) await expectText(part);
  await page.locator("[data-row]").click();
  for (const part of [".error-text", "h1", ".headers", ".steps", ".facts"]) await expectText(part);
  await expectText(".payload", body.slice(1, -1).replace('":"', '": "'));
  await press(page, "Raw");
  await expectText(".raw", body);
  await press(page, "Edit");
  await expectText(".editor pre", "<b>bold</b>");
  await press(page, "Cancel");
  await page.getByRole("link", { name: "What runs for this type" }).click();
  await expectText(".route h2");
});

test("a redacted value never reaches the browser, and an edit keeps it and every number", async () => {
  await fail([payment(1)], "masks");
  const page = await visit("view=routes&queue=masks");
  const answers = [];
  page.on("requestfinished", (sent) => answers.push(sent.response().then((got) => got.text())));
  await page.getByRole("link", { name: "Dead letters" }).click();
  await page.locator("[data-row]").click();
  await textOf(page.locator(".payload")).toContain(
    '"amount": 19.90, "ref": 12345678901234567890, "card": "[redacted]"',
  );
  await textOf(page.locator(".line.marked")).toMatch(/^"currency": "GBP" Invalid option/);

  await press(page, "Edit");
  const editor = page.getByRole("textbox", { name: "Payload" });
  const edited = (await editor.inputValue()).replace("GBP", "CHF");
  await editor.fill(edited);
  await page.keyboard.press("Escape");
  await press(page, "Replay 1 dead letter");
  await textOf(page.getByRole("dialog")).toContain("Skipped 1.");
  await press(page, "Back");
  expect(await editor.inputValue()).toBe(edited);

  await editor.fill(edited.replace('"CHF"', '"EUR", "refuse": "no"'));
  await press(page, "Replay 1 dead letter");
  await textOf(page.getByRole("dialog")).toContain("Replayed 1 dead letter");
  const seen = (await Promise.all(answers)).join();
  expect([seen.includes("[redacted]"), seen.includes(CARD)]).toEqual([true, false]);
  const [again] = await fail([], "masks");
  expect(again.body.replace(/\s/g, "")).toBe(payment(1, '"currency":"EUR","refuse":"no"').body);
});

test("a search lives in the URL, and its command and its export select the same letters", async () => {
  await fail([...payments(60), payment(60, `"currency":"GBP","note":"it's $5"`)], "list");
  const page = await visit("view=letters&queue=list");
  await textOf(page.locator(".pager")).toContain("1–50 of 61");
  await textOf(page.locator("tbody tr").first()).toContain("order-60");
  await press(page, "Next page");
  await textOf(page.locator("tbody tr").last()).toContain("order-0");
  expect(await page.locator("tbody tr").count()).toBe(11);

  await press(page, "Filter by Payload");
  await page.keyboard.insertText('{"n": {"$gte": 58}}');
  await page.keyboard.press("Enter");
  await textOf(page.locator("h2")).toBe("3 dead letters of 61");
  await page.getByRole("searchbox").fill("it's $");
  await textOf(page.locator("h2")).toBe("1 dead letter of 61");
  await page.reload();
  await textOf(page.locator("h2")).toBe("1 dead letter of 61");
  expect(await page.getByRole("searchbox").inputValue()).toBe("it's $");

  const command = (await page.locator(".command code").textContent()).replace(/^(npx )?postroom/, "");
  const listed = jsonLines(execSync(`"${process.execPath}" "${CLI}" ${command} --json`, { cwd }).toString());
  expect(listed.map(({ key }) => key)).toEqual(["order-60"]);
  await press(page, "Export");
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("link", { name: "Download" }).click(),
  ]);
  expect(jsonLines(readFileSync(await download.path(), "utf8"))).toEqual(listed);
});

test("a discard states its count, and takes no letter that came later", async () => {
  await fail(payments(3), "discard");
  const page = await visit("queue=discard");
  await press(page, "Discard");
  await textOf(page.locator("dialog h2")).toBe("Discard 3 dead letters?");
  await fail([payment(99)], "discard");
  await textOf(page.locator(".tally")).toBe("4");
  await press(page, "Discard 3 dead letters");
  await textOf(page.locator("dialog h2")).toBe("Discarded 3 dead letters");
  expect((await letters("discard")).map(({ key }) => key)).toEqual(["order-99"]);
});

test("ticked rows are discarded or replayed, and no others", async () => {
  const all = await fail(payments(6), "ticks");
  const page = await visit("view=letters&queue=ticks");
  const box = (n: number) =>
    page.getByLabel(`Select message ${all.find(({ key }) => key === `order-${n}`).messageId}`, {
      exact: true,
    });
  const bar = page.getByRole("region", { name: "Selected rows" });
  await textOf(page.locator("tbody .id")).toContain(all[0].messageId);
  await page.getByLabel("Select every row").check();
  await textOf(bar).toContain("6 selected");
  await press(page, "Oldest first");
  await textOf(bar).toBe("");

  await box(0).check();
  await box(2).click({ modifiers: ["Shift"] });
  await box(1).uncheck();
  await press(bar, "Discard");
  await press(page, "Discard 2 dead letters");
  await press(page, "Done");
  await textOf(page.locator("h2")).toBe("4 dead letters");
  await textOf(page.locator("tbody .name code")).toBe("order-1 order-3 order-4 order-5");
  await textOf(bar).toBe("");

  await box(3).focus();
  for (const key of ["j", "x"]) await page.keyboard.press(key);
  await press(bar, "Replay");
  await press(page, "Replay 1 dead letter");
  await textOf(page.locator("dialog h2")).toBe("Replayed 1 dead letter");
  expect((await letters("ticks")).map(({ key }) => key)).toEqual(["order-1", "order-3", "order-5"]);
});

test("a cause shows its commonest wordings", async () => {
  const refusal = (status, n) => payment(n, `"currency":"EUR","refuse":"The bank answered HTTP ${status}"`);
  await fail([503, 401, 503].map(refusal), "variants");
  const page = await visit("queue=variants");
  await textOf(page.locator(".variants")).toBe("2 The bank answered HTTP 503 1 The bank answered HTTP 401");
  await page.locator(".variants a").last().click();
  await textOf(page.locator("td > p")).toBe("The bank answered HTTP 401");
});

test("a slow replay shows progress, outlives its page, and can be stopped", async () => {
  await fail(payments(5), "slow");
  const page = await visit("queue=slow");
  await press(page, "Replay");
  await page.getByLabel("letters a second").fill("fast");
  expect(await page.getByRole("button", { name: "Replay 5 dead letters" }).isDisabled()).toBe(true);
  await page.getByLabel("letters a second").fill("0.002");
  await textOf(page.locator("dialog .command")).toContain("dlq replay --all --rate 0.002");
  await press(page, "Replay 5 dead letters");
  await textOf(page.locator("dialog .progress")).toContain("1 of 5");
  await page.reload();
  await press(page.locator(".tray"), "Stop");
  await textOf(page.locator(".tray")).toContain("Stopped. Replayed 1 dead letter");
  expect(await room.status({ queue: "slow" })).toMatchObject({ waiting: 1, dead: 4 });
});

test("the keyboard alone opens a letter, which shows its steps, stack and headers", async () => {
  const page = await visit("view=letters&queue=mixed&reason=rejected");
  const focused = () => page.evaluate(() => document.activeElement.textContent.trim());
  await textOf(page.locator("td > p")).toBe("Invalid token: expired");
  for (const key of ["j", "Enter"]) await page.keyboard.press(key);
  await textOf(page.locator(".steps")).toContain("audit completed charge rejected after 1 attempt");
  await textOf(page.locator(".headers")).toContain("tenant acme");
  expect(await page.locator("details pre").textContent()).toContain("payments.ts");

  for (const key of ["Tab", "Tab", "Tab", "Enter"]) await page.keyboard.press(key);
  await textOf(page.locator("dialog h2")).toBe("Discard 1 dead letter?");
  expect(await focused()).toBe("Cancel");
  await page.keyboard.press("Escape");
  await until("the focus is back", async () => (await focused()) === "Discard");
});

test("the page says when the console is out of reach, and recovers by itself", async () => {
  const page = await visit("view=routes&queue=mixed");
  await textOf(page.locator(".route")).toContain("charge always");
  await page.context().setOffline(true);
  await page.getByRole("link", { name: "Overview" }).click();
  await textOf(page.getByRole("alert")).toContain("No connection");
  await page.context().setOffline(false);
  await textOf(page.locator("h1")).toBe("4 dead letters, 4 causes");
});

test("a shared link asks for the token, and then opens its view without it", async () => {
  const guarded = await serve(["--queue", "mixed", "--token", "a+b/c="]);
  const page = await open(`${guarded.url}?view=routes`);
  await expectUsable(page, "sign-in");
  await page.getByLabel("Token").fill("a+b/c=");
  await page.keyboard.press("Enter");
  await textOf(page.getByRole("alert")).toContain("There is no handlers folder");
  expect(page.url()).toBe(`${guarded.url}?view=routes`);
});

test.each([
  ["light and wide", { colorScheme: "light" }],
  ["dark and narrow", { colorScheme: "dark", viewport: { width: 360, height: 740 } }],
])("axe finds no serious violation in any view, %s", async (_, options) => {
  const page = await visit("queue=mixed", options);
  const expectView = async (selector: string, text: string) => {
    await textOf(page.locator(selector)).toContain(text);
    await expectUsable(page, selector);
  };
  const show = (query: string) =>
    page.evaluate((href) => {
      history.pushState(null, "", href);
      dispatchEvent(new PopStateEvent("popstate"));
    }, `?${query}`);

  await expectView(".causes", "stranger");
  await press(page, `Discard cause ${mixed.invalid.cause}`);
  await expectView("dialog", "Discard 1 dead letter?");
  await show("view=letters&queue=mixed&since=1d");
  await press(page, "Filter by Reason");
  await expectView("table", "order-1");
  await page.keyboard.press("Escape");
  await page.locator("tbody [type=checkbox]").first().check();
  await expectView(".chosen-bar", "1 selected");
  await show(`queue=mixed&letter=${mixed.malformed.id}`);
  await expectView(".hex", "000000 ff 00 41 42 ··AB");
  await show(`queue=mixed&letter=${mixed.rejected.id}`);
  await expectView(".steps", "audit");
  await show(`queue=mixed&letter=${mixed.invalid.id}`);
  await expectView(".marked", "GBP");
  await press(page, "Edit");
  await press(page.getByRole("dialog"), "Dry run");
  await textOf(page.locator(".check")).toContain("currency");
  await expectView(".dry-run", "1 would fail");
  await show("view=routes");
  await expectView(".limits", "yearly");
  await show("view=waiting&queue=waiting");
  await page.locator("[data-row]").first().click();
  await expectView(".contents", "[redacted]");
  await textOf(page.getByRole("alert")).toContain("No worker is running");
  await show("queue=empty");
  await expectView(".empty", "No dead letters");
  await show("view=letters&since=yesterday");
  await expectView("[role=alert]", "an age such as");
});
