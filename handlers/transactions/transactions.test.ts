import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { loadHandlers } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { Ledger } from "./ledger.js";
import { ReviewRequested, UiUpdate } from "./messages.js";

const handlers = await loadHandlers(new URL(".", import.meta.url));
const update = { TransactionId: "t-1", StatusValue: 12.5 };
const GroupId = "e2d5b9f1-6c07-4a38-8d4e-91f0a3c6b772";

function setUp() {
  const append = vi.fn(async () => {});
  return { append, harness: createHarness({ handlers }).replace(Ledger, { append, close: async () => {} }) };
}

test("a small update is recorded, and a null GroupId is no group", async () => {
  const { harness, append } = setUp();
  const { outcome } = await harness.deliver(UiUpdate, { ...update, GroupId: null }, { id: "m-1" });
  expect(outcome).toBe("done");
  expect(append.mock.calls).toEqual([[{ messageId: "m-1", step: "record", ...update }]]);
});

test("a large one goes to review", async () => {
  const { harness } = setUp();
  const large = { ...update, StatusValue: 1000 };
  const { ran, sent } = await harness.deliver(UiUpdate, large);
  expect(ran).toEqual(["escalate", "settlement/7"]);
  expect(sent).toMatchObject([{ type: "REVIEW_REQUESTED", key: "t-1", payload: large }]);
  expect((await harness.deliver(ReviewRequested, sent[0].payload)).ran).toEqual(["open-review"]);
});

test("when the ledger fails once, only that step runs again", async () => {
  const { harness, append } = setUp();
  append.mockRejectedValueOnce(new Error("disk full"));
  const first = await harness.deliver(UiUpdate, { ...update, GroupId, StatusValue: 600 });
  expect(first).toMatchObject({ outcome: "retry", ran: ["record", "settlement/8", "track-group"] });
  expect(await first.retry()).toMatchObject({ outcome: "done", ran: ["record"] });
});

test("every failed check is reported", async () => {
  const bad = { TransactionId: GroupId, GroupId, StatusValue: 1, RulesCompleted: [7, "7"] };
  expect((await setUp().harness.deliver(UiUpdate, bad)).issues).toEqual([
    { path: "GroupId", message: "a transaction is not its own group" },
    { path: "RulesCompleted", message: "no rule is listed twice" },
  ]);
});

const body = JSON.stringify(update);
test.each([
  ["a flat envelope", JSON.stringify({ eventType: "ui_update", ...update })],
  ["Spring", { body, headers: { __TypeId__: "com.acme.UiUpdate" } }],
  ["MassTransit", JSON.stringify({ messageType: ["urn:message:Acme.Billing:UiUpdate"], message: update })],
])("an update from %s is understood", async (_, record) => {
  expect((await setUp().harness.deliverRaw(record)).completed).toEqual(["record"]);
});

test.each(["null", "[]", '"text"', '{"TransactionId":"t-1","StatusValue":1,"GroupId":"none"}'])(
  "%s is invalid",
  async (text) => {
    expect((await setUp().harness.deliverRaw({ type: "UI_UPDATE", body: text })).reason).toBe("invalid");
  },
);

test("the sample file fills the real ledger", async () => {
  const dir = mkdtempSync(join(tmpdir(), "ledger-"));
  const file = join(dir, "new/ledger.jsonl");
  vi.stubEnv("LEDGER_FILE", file);
  onTestFinished(() => rmSync(dir, { recursive: true }));
  const linesOf = (path) => readFileSync(path, "utf8").trim().split("\n");

  const harness = createHarness({ handlers });
  for (const line of linesOf(new URL("sample.jsonl", import.meta.url))) {
    expect((await harness.deliverRaw(line)).outcome).toBe("done");
  }
  await harness.close();
  expect(linesOf(file).map((line) => JSON.parse(line))).toMatchObject([
    { step: "record", StatusValue: 12.5 },
    { step: "settlement/7", notified: "sms" },
    { step: "track-group", GroupId },
    { step: "record", StatusValue: 750 },
    { step: "settlement/9", held: "disputed" },
    { step: "record", StatusValue: 600.25 },
    { step: "settlement/8", notified: "email" },
    { step: "book-order", OrderId: "9007199254740993", Price: "19.90" },
  ]);
});
