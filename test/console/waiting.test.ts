// What the console shows of a system that is running: waiting messages, workers, throttles and schedules.
import { once } from "node:events";
import { createServer } from "node:http";
import { pino } from "pino";
import { createPostroom, handler } from "postroom";
import { beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { runCli } from "../support/cli.js";
import { until } from "../support/wait.js";
import { press, textOf, useBrowser } from "./browser.js";
import { MARKUP, pay, Payment, Payout } from "./handlers/payments.js";
import { builtConsole, CARD, fileCleanUp, HANDLERS, payment, payments, scene } from "./scene.js";

vi.setConfig({ testTimeout: 240_000 });

const HOUR = 3_600_000;
const cleanUp = fileCleanUp();
const open = useBrowser(cleanUp);
const { cwd, url, room, serve } = scene(cleanUp);
let server;

const visit = (query: string, to = server) => open(`${to.url}?${query}`);
const ask = (path: string, to = server) => fetch(`${to.url}api/${path}`);

async function work(queue: string, handlers) {
  const own = createPostroom({ url, queue, handlers, logger: pino({ enabled: false }) });
  onTestFinished(() => own.close());
  return own.work();
}

beforeAll(async () => {
  await room.sendRaw(payments(60));
  server = await serve(["--handlers", HANDLERS, "--all"]);
});

test("ready, delayed and retrying messages are listed masked, with a warning until a worker runs", async () => {
  const queue = "orders";
  const input = { amount: 1, currency: "EUR", card: CARD };
  const failing = handler(Payment, {
    name: "charge",
    retry: { attempts: 2, delay: HOUR },
    handle: () => Promise.reject(new Error("The gateway is down")),
  });
  await room.send(Payment, input, { queue, id: "second-try" });
  const worker = await work(queue, [failing]);
  await until("it awaits a retry", async () => (await room.status({ queue })).delayed === 1);
  await worker.stop();
  await room.send(Payment, input, { queue, id: "later", delay: 2.5 * HOUR });
  await room.sendRaw([{ ...payment(1), headers: { note: MARKUP } }], { queue });

  const page = await visit("view=waiting&queue=orders");
  await textOf(page.getByRole("alert")).toMatch(/^No worker is running\. 3 messages wait in queue orders/);
  await textOf(page.locator(".notice.warn")).toContain("default (60)");
  await press(page, "Retrying");
  await textOf(page.locator("tbody")).toMatch(
    /^payment {.*} second-try retrying after 1 attempt in \d+ (min|h)$/,
  );
  await press(page, "Delayed");
  await textOf(page.locator("tbody")).toMatch(/^payment {.*} later delayed in 2 h$/);
  await press(page, "Ready");
  await textOf(page.locator("tbody .name")).toBe("payment order-1");
  await page.locator("[data-row]").click();
  await textOf(page.locator(".payload")).toContain(
    '"amount": 19.90, "ref": 12345678901234567890, "card": "[redacted]"',
  );
  await textOf(page.locator(".headers")).toContain(MARKUP);
  await page.getByRole("searchbox").fill(CARD);
  await textOf(page.locator(".empty")).toContain("No message matches");
  expect(await room.status({ queue })).toMatchObject({ waiting: 3, active: 0 });

  await work(queue, [failing]);
  await textOf(page.getByRole("alert")).toBe("");
  await page.getByRole("link", { name: "Overview" }).click();
  await textOf(page.locator(".minor")).toContain("Workers 1");
});

test("without the handlers, bodies are hidden and cannot be searched, unless revealed", async () => {
  const [bare, revealing] = await Promise.all([serve(), serve(["--reveal"])]);
  const page = await visit("view=waiting", bare);
  await textOf(page.locator("h2")).toBe("The first 50 messages of 60");
  await textOf(page.locator(".notice.plain")).toContain("Bodies are hidden");
  await page.getByRole("link", { name: "Show more" }).click();
  await textOf(page.locator("h2")).toBe("60 messages");
  expect(await (await ask("waiting?queue=default", bare)).text()).not.toMatch(/amount|4111/);
  expect((await (await ask(`waiting?queue=default&grep=${CARD}`, bare)).json()).rows).toEqual([]);
  expect(await (await ask("waiting?queue=default", revealing)).text()).toContain(CARD);
});

test.each(["reveal=true", "blind=", "state=late", "limit=201", "where={"])(
  "%s in a request is refused",
  async (query) => {
    expect((await ask(`waiting?queue=default&${query}`)).status).toBe(400);
  },
);

test("Routes shows conditions, batches, schedules, and what waits for a throttle", async () => {
  const queue = "payouts";
  await room.sendMany(Payout, [{ total: 1 }, { total: 2 }, { total: 3 }], { queue });
  await work(queue, [pay]);
  const page = await visit("view=routes&queue=payouts&find=bank");
  await textOf(page.locator(".route")).toContain("pay always throttle bank");
  await textOf(page.locator(".route")).toContain("tally always batch of 500 or 10 ms");
  await textOf(page.locator(".route")).toContain('risk/large if {"total": {"$gt": 10000}} then review');
  await textOf(page.locator(".limits")).toMatch(
    /yearly 0 3 1 1 \* Europe\/Oslo Sends payout in .* \d{4}-01-01 02:00:00 UTC/,
  );
  await textOf(page.locator(".limits")).toContain(
    "bank 1 call in 1 h, and 2 at once in each worker Used by pay 2 messages",
  );
  await page.getByRole("link", { name: "2 messages" }).click();
  await textOf(page.locator("tbody .state")).toBe("throttled bank throttled bank");
});

test("the outbox's lag is shown, with a warning when it is late or holds another broker's rows", async () => {
  const page = await visit("queue=default");
  const outbox = {
    outbox: 12,
    outboxLagMs: 125_000,
    otherDestinations: [{ destination: "redis://old", rows: 3 }],
  };
  // The route passes on what `status` gives, and the outbox's own tests cover that on PostgreSQL.
  await page.route("**/api/depths", (route) =>
    route.fulfill({
      json: { at: 0, queues: [{ queue: "default", waiting: 0, dead: 0, ...outbox }], unreadable: [] },
    }),
  );
  await textOf(page.locator(".minor")).toContain("Outbox 12 Outbox lag 2 min");
  await textOf(page.locator(".warnings")).toMatch(
    /outbox is 2 min behind, with 12 .* 3 messages for another broker/,
  );
});

test("a queue that cannot be read is named, and the others are still shown", async () => {
  // SQLite refuses a name with a NUL character, as Kafka refuses a topic that the client may not read.
  const queues = ["default", "bad\0name"];
  const mounted = (await builtConsole()).createConsole(room, { queues, authorize: () => true });
  const host = createServer(mounted.listener);
  onTestFinished(() => void host.close().closeAllConnections());
  await once(host.listen(0, "127.0.0.1"), "listening");
  const page = await visit("", { url: `http://127.0.0.1:${host.address().port}/` });
  await textOf(page.locator(".warnings")).toMatch(/Queue bad.?name cannot be read\. .*NUL character/);
  await textOf(page.locator(".queues tbody")).toMatch(/default .*60 0 bad.?name unreadable/);
});

test("--all shows a queue that appears later, reaches no other, and excludes --queue", async () => {
  const page = await visit("");
  await textOf(page.locator(".eyebrow")).toContain("Queue default");
  expect((await ask("search?queue=newcomer")).status).toBe(400);
  await room.sendRaw([payment(1)], { queue: "newcomer" });
  await textOf(page.locator(".queues tbody")).toContain("newcomer no worker 1 0");
  expect((await ask("search?queue=newcomer")).status).toBe(200);
  expect(await runCli(["console", "--url", url, "--all", "--queue", "a"], { cwd })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("not both"),
  });
});
