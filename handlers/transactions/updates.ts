import { handler, listener, spec, validator, where } from "postroom";
import { enter } from "./ledger.js";
import { ReviewRequested, UiUpdate } from "./messages.js";

export const checks = validator(
  UiUpdate,
  spec("a transaction is not its own group", (m) => m.GroupId !== m.TransactionId, { path: "GroupId" }),
  spec(
    "no rule is listed twice",
    ({ RulesCompleted: ids }) => !ids || new Set(ids.map(String)).size === ids.length,
    {
      path: "RulesCompleted",
    },
  ),
);

// The chain: the first handler whose canHandle is true takes the message.

export const escalate = handler(UiUpdate, {
  name: "escalate",
  canHandle: where({ StatusValue: { $gte: 1000 } }),
  async handle({ TransactionId, StatusValue }, ctx) {
    await ctx.send(ReviewRequested, { TransactionId, StatusValue });
  },
});

export const record = handler(UiUpdate, {
  name: "record",
  handle: ({ TransactionId, StatusValue }, ctx) => enter(ctx, { TransactionId, StatusValue }),
});

// A listener runs whichever handler took the message, and is retried on its own.

export const trackGroup = listener(UiUpdate, {
  name: "track-group",
  canHandle: spec("it belongs to a group", (m) => m.GroupId !== undefined),
  handle: ({ TransactionId, GroupId }, ctx) => enter(ctx, { TransactionId, GroupId }),
});
