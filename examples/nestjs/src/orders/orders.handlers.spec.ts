// The handlers alone: no Nest application, no Redis and no waiting.
import { provide } from "postroom";
import { createHarness } from "postroom/testing";
import { orderHandlers, OrderPlaced, Payments } from "./orders.handlers";

const charge = jest.fn<Promise<string>, [number, string]>();
const harness = createHarness({ handlers: [orderHandlers, provide(Payments, { charge })] });

beforeEach(() => charge.mockReset());
afterAll(() => harness.close());

test("a charge that fails is tried again, and then announced once", async () => {
  charge.mockRejectedValueOnce(new Error("Timed out")).mockResolvedValue("payment-1");

  const first = await harness.deliver(OrderPlaced, { id: "A-1", total: 20 });
  expect(first).toMatchObject({ outcome: "retry", sent: [] });

  const second = await first.retry();
  expect(second.outcome).toBe("done");
  expect(second.sent.map(({ payload }) => payload)).toStrictEqual([{ id: "A-1", paymentId: "payment-1" }]);
});

test("an order with no total is never charged", async () => {
  const delivery = await harness.deliver(OrderPlaced, { id: "A-2", total: 0 });
  expect(delivery).toMatchObject({ outcome: "dead", reason: "invalid" });
  expect(charge).not.toHaveBeenCalled();
});
