import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createHarness } from "postroom/testing";
import { afterAll, expect, test, vi } from "vitest";
import { isDefinition } from "../../src/define/definition.js";
import { ROOT } from "../support/cli.js";

const page = readFileSync(join(ROOT, "docs/patterns.md"), "utf8");
const blocks = new Map(
  [...page.matchAll(/^## (.+)\n[^]*?^```ts\n([^]*?)^```/gm)].map(([, title, code]) => [title, code]),
);
const tested = [];

// Inside the project, so that "postroom" and "zod" resolve.
mkdirSync(join(ROOT, ".cache"), { recursive: true });
const dir = mkdtempSync(join(ROOT, ".cache/patterns-"));
afterAll(() => rmSync(dir, { recursive: true }));

/** Imports the block under the heading `title`, and gives `check` its exports and a harness on them. */
function pattern(title, check) {
  const file = join(dir, `${tested.push(title)}.ts`);
  test(title, async () => {
    writeFileSync(file, blocks.get(title));
    const exported = await import(file);
    const harness = createHarness({ handlers: Object.values(exported).flat().filter(isDefinition) });
    await check(exported, harness);
  });
}

pattern("Act only on a change", async ({ PriceSeen, Shop }, harness) => {
  const reprice = vi.fn().mockRejectedValueOnce(new Error("down"));
  harness.replace(Shop, { reprice });
  for (const cents of [5, 5, 5, 6, 6, 5]) await harness.deliver(PriceSeen, { sku: "a", cents });
  expect(reprice.mock.calls.map(([, cents]) => cents)).toEqual([5, 5, 6, 5]);
});

pattern("A get-or-load cache", async ({ Sale, RateApi }, harness) => {
  const fetch = vi.fn(async () => 2).mockRejectedValueOnce(new Error("down"));
  const sell = (currency) => harness.replace(RateApi, { fetch }).deliver(Sale, { currency, amount: 1 });
  expect((await sell("USD")).outcome).toBe("retry");
  await Promise.all(["USD", "USD", "GBP"].map(sell));
  expect((await sell("USD")).outcome).toBe("done");
  expect(fetch.mock.calls.flat()).toEqual(["USD", "USD", "GBP"]);
});

pattern("Reject duplicates in a list", async ({ Order }, harness) => {
  const order = (...skus) => harness.deliver(Order, { lines: skus.map((sku, count) => ({ sku, count })) });
  expect((await order("a", "b")).outcome).toBe("done");
  expect((await order("a", "b", "a")).issues).toEqual([
    { path: "lines", message: "lines has no duplicates" },
  ]);
});

pattern("Wire codes to display names and back", async ({ Parcel }, harness) => {
  const parcel = (status) => harness.deliver(Parcel, { id: "p", status });
  expect((await parcel("P")).sent).toMatchObject([{ payload: { status: "Shipped" } }]);
  expect(await parcel("S")).toMatchObject({ outcome: "done", sent: [] });
  expect((await parcel("Shipped")).reason).toBe("invalid");
});

pattern("Lazy derived fields", async ({ Cart, Catalog }, harness) => {
  const total = vi.fn(async () => 100);
  harness.replace(Catalog, { total });
  expect((await harness.deliver(Cart, { skus: [] })).completed).toEqual(["standard"]);
  expect((await harness.deliver(Cart, { skus: ["a"] })).completed).toEqual(["free-shipping"]);
  expect(total.mock.calls).toEqual([[["a"]]]);
});

pattern("One event to e-mail, SMS and post", async ({ Reminder, Gateway }, harness) => {
  const send = vi.fn().mockResolvedValueOnce(undefined).mockRejectedValueOnce(new Error("down"));
  harness.replace(Gateway, { send });
  const first = await harness.deliver(Reminder, { customer: "c", channels: ["email", "sms", "post"] });
  expect((await first.retry()).outcome).toBe("done");
  expect(send.mock.calls.map(([channel]) => channel)).toEqual(["email", "sms", "post", "sms"]);
  expect((await harness.deliver(Reminder, { customer: "c", channels: ["post"] })).ran).toEqual([
    "remind-by-post",
  ]);
});

pattern("Swap a strategy through a service", async ({ Payment, Fee }, harness) => {
  const fee = async () => (await harness.deliver(Payment, { cents: 1000 })).sent[0].payload.cents;
  vi.stubEnv("FEE", "percent");
  expect(await fee()).toBe(20);
  harness.replace(Fee, () => 1);
  expect(await fee()).toBe(1);
});

pattern("An idempotent handler", async ({ Deposit, Account }, harness) => {
  const account = Account.create();
  harness.replace(Account, account);
  for (const id of ["m-1", "m-1", "m-2"]) await harness.deliver(Deposit, { cents: 5 }, { id });
  expect(account.balance).toBe(10);
});

test("every example on the page is run", () => {
  expect([...blocks.keys()]).toEqual(tested);
  expect(page.match(/^```ts/gm)).toHaveLength(tested.length);
});
