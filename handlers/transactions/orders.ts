import { handler } from "postroom";
import { enter } from "./ledger.js";
import { OrderPlaced } from "./messages.js";

export const bookOrder = handler(OrderPlaced, {
  name: "book-order",
  handle: ({ OrderId, Price }, ctx) => enter(ctx, { OrderId: String(OrderId), Price }),
});
