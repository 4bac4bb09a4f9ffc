import { handler, message } from "postroom";
import { z } from "zod";

// A message type: a wire name and a schema. Orders of one customer are handled in the order sent.
export const OrderPlaced = message(
  "OrderPlaced",
  z.object({ orderId: z.string(), customer: z.string(), total: z.number() }),
  { key: (order) => order.customer },
);

// The chain: the first handler whose canHandle is true takes the message.
export const review = handler(OrderPlaced, {
  name: "review",
  canHandle: (order) => order.total >= 1000,
  handle(order, ctx) {
    ctx.log.info({ orderId: order.orderId }, "Held for review");
  },
});

export const confirm = handler(OrderPlaced, {
  name: "confirm",
  handle(order, ctx) {
    ctx.log.info({ orderId: order.orderId }, "Confirmed");
  },
});
