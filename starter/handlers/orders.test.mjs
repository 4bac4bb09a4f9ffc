// Run with: node --test handlers/orders.test.mjs
import assert from "node:assert/strict";
import { test } from "node:test";
import { loadHandlers } from "postroom";
import { createHarness } from "postroom/testing";

const harness = createHarness({ handlers: await loadHandlers(new URL(".", import.meta.url)) });

const order = (total) =>
  harness.deliverRaw({ type: "OrderPlaced", body: JSON.stringify({ orderId: "1", customer: "c-1", total }) });

test("a small order is confirmed, and a large one reviewed", async () => {
  assert.deepEqual((await order(20)).ran, ["confirm"]);
  assert.deepEqual((await order(5000)).ran, ["review"]);
});

test("a total that is text makes a dead letter", async () => {
  assert.equal((await order("20")).reason, "invalid");
});
