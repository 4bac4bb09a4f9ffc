import { action } from "postroom";
import { enter } from "./ledger.js";
import { UiUpdate } from "./messages.js";

// What the rules in settlement.rules.json may name in "then".

export const notify = action(UiUpdate, {
  name: "notify",
  handle: ({ TransactionId }, ctx, { channel = "email" }) => enter(ctx, { TransactionId, notified: channel }),
});

export const hold = action(UiUpdate, {
  name: "hold",
  handle: ({ TransactionId }, ctx, { reason }) => enter(ctx, { TransactionId, held: reason }),
});
