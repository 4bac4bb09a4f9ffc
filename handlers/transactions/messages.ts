import { convert, message } from "postroom";
import { z } from "zod";

/** A transaction's status has changed. Updates of one transaction are handled in the order sent. */
export const UiUpdate = message(
  "UI_UPDATE",
  z.object({
    TransactionId: z.string().min(1),
    GroupId: z.guid().optional(),
    StatusValue: z.number(),
    /** The ids of settlement rules that the producer has already applied. */
    RulesCompleted: z.array(z.union([z.number(), z.string()])).nullish(),
  }),
  {
    key: (m) => m.TransactionId,
    aliases: ["Acme.Billing.UiUpdate", "com.acme.UiUpdate"],
    // .NET producers write null for an id that is absent.
    repair: (raw: { GroupId?: unknown } | null) => {
      if (raw?.GroupId === null) delete raw.GroupId;
      return raw;
    },
  },
);

/** What producers sent before transactions had groups. */
export const UiUpdateV1 = message(
  "UI_UPDATE_V1",
  z.object({ Id: z.string(), Status: z.string().regex(/^-?\d+(\.\d+)?$/) }),
  {
    key: (m) => m.Id,
  },
);

export const fromV1 = convert(UiUpdateV1, UiUpdate, (old) => ({
  TransactionId: old.Id,
  StatusValue: Number(old.Status),
}));

export const ReviewRequested = message(
  "REVIEW_REQUESTED",
  z.object({ TransactionId: z.string(), StatusValue: z.number() }),
  {
    key: (m) => m.TransactionId,
  },
);

/** Its id needs all 64 bits, and its price must not pass through a float. */
export const OrderPlaced = message(
  "order.placed",
  z.object({ OrderId: z.coerce.bigint(), Price: z.string() }),
  {
    key: (m) => m.OrderId,
    exact: ["Price"],
  },
);
