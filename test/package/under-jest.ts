// Run by default Jest with ts-jest, inside the installed NestJS example. See installed.test.ts.
import { mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { listener, loadHandlers, message, provide } from "postroom";
import { createHarness } from "postroom/testing";
import { z } from "zod";
import { OrderPlaced, Payments } from "../orders/orders.handlers";
import { run } from "./program";

jest.setTimeout(60_000);
jest.mock("../orders/receipts.service", () => ({ ReceiptsService: "mocked" }));

const scratch = () => mkdtempSync(join(__dirname, "scratch-"));

test.each(["SQLite", "Redis"])("a producer and a worker run on %s", async (name) => {
  const url = name === "Redis" ? process.env.REDIS_URL : `sqlite:${join(scratch(), "queue.db")}`;
  expect(await run(url, "under-jest")).toEqual(JSON.parse(process.env.EXPECTED));
});

test("loadHandlers goes through Jest, so the test's modules and mocks are those of the handlers", async () => {
  const dir = join(scratch(), "handlers");
  mkdirSync(dir);
  const files = {
    "a.ts": `import { action, listener } from "postroom";
      import { OrderPlaced } from "../../../orders/orders.handlers";
      import { ReceiptsService } from "../../../orders/receipts.service";
      export * from "../../../orders/orders.handlers";
      export const a = listener(OrderPlaced, { name: String(ReceiptsService), handle() {} });
      export const notify = action(OrderPlaced, { name: "notify", handle() {} });`,
    "b.mjs": `import { listener } from "postroom"; import { OrderPlaced } from "./a.js";
      export const b = listener(OrderPlaced, { name: "module", handle() {} });`,
    "c.rules.json": '{"group":"g","type":"OrderPlaced","rules":[{"id":1,"when":{},"then":"notify"}]}',
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(dir, name), text);
  const handlers = [await loadHandlers(dir), provide(Payments, { charge: async () => "paid" })];
  const { outcome, ran } = await createHarness({ handlers }).deliver(OrderPlaced, { id: "A", total: 1 });
  expect({ outcome, ran: [...ran].sort() }).toEqual({
    outcome: "done",
    ran: ["charge", "g/1", "mocked", "module"],
  });
});

test("an error from Node itself, which is not Jest's Error, keeps its message and its stack", async () => {
  const T = message("T", z.object({}));
  const handlers = [listener(T, { name: "read", handle: () => readFile("/no/such/file") })];
  const { errors } = await createHarness({ handlers }).deliver(T, {});
  expect(errors).toMatchObject([{ name: "Error", message: expect.stringMatching(/^ENOENT/) }]);
});

test("the harness works with fake timers, and takes a Buffer", async () => {
  jest.useFakeTimers();
  try {
    const T = message("T", z.object({}));
    const harness = createHarness({ handlers: [listener(T, { name: "l", handle: async () => {} })] });
    expect((await harness.deliverRaw({ type: "T", body: Buffer.from("{}") })).outcome).toBe("done");
    await harness.close();
  } finally {
    jest.useRealTimers();
  }
});
