import { handler, message, token } from "postroom";
import { z } from "zod";
import type { PaymentsService } from "./payments.service";
import type { ReceiptsService } from "./receipts.service";

// PostroomModule gives these tokens Nest's instances.
export const Payments = token<Pick<PaymentsService, "charge">>("payments");
export const Receipts = token<ReceiptsService>("receipts");

// The name of a type is the name of the BullMQ job.
export const OrderPlaced = message("OrderPlaced", z.object({ id: z.string(), total: z.number().positive() }));
export const OrderCharged = message("OrderCharged", z.object({ id: z.string(), paymentId: z.string() }));

export const orderHandlers = [
  handler(OrderPlaced, {
    name: "charge",
    async handle(order, ctx) {
      const paymentId = await ctx.get(Payments).charge(order.total, order.id);
      await ctx.send(OrderCharged, { id: order.id, paymentId });
    },
  }),
  handler(OrderCharged, {
    name: "record-receipt",
    handle: (order, ctx) => ctx.get(Receipts).record(order.id, order.paymentId),
  }),
];
