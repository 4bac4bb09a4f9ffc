import { eq, sql } from "drizzle-orm";
import { database, DeferError, handler, message, service, throttle } from "postroom";
import { z } from "zod";
import { connect, merchants, orders } from "../tables.js";

export const Order = z.object({
  id: z.string().min(1),
  merchant: z.string().min(1),
  cents: z.int32().positive(),
});

export const OrderPlaced = message("OrderPlaced", Order, { key: (order) => order.id });
export const OrderCharged = message("OrderCharged", Order, { key: (order) => order.id });
export const ReceiptDue = message("ReceiptDue", z.object({ id: z.string() }));

export const Db = database("shop", connect, { close: (db) => db.$client.end() });
export const Gateway = throttle("gateway", { max: 10, per: 1000 });

/** Stands in for a payment provider. It answers 429 the first time that it sees each key. */
export const Payments = service("payments", () => {
  const seen = new Set<string>();
  return {
    async charge(_order: z.infer<typeof Order>, { idempotencyKey }: { idempotencyKey: string }) {
      const isNew = !seen.delete(idempotencyKey);
      if (isNew) seen.add(idempotencyKey);
      return { status: isNew ? 429 : 200, retryAfterMs: 100 };
    },
  };
});

// A charge is outside the database, so it can be repeated. The idempotency key makes that safe.
export const charge = handler(OrderPlaced, {
  name: "charge",
  throttle: Gateway,
  throttleKey: (order) => order.merchant,
  async handle(order, ctx) {
    const reply = await ctx.get(Payments).charge(order, { idempotencyKey: ctx.id });
    if (reply.status === 429) throw new DeferError(reply.retryAfterMs, { pauseThrottle: true });
    await ctx.send(OrderCharged, order);
  },
});

// Adding to a balance is not idempotent. The writes, the send and the step's mark commit together, once.
export const book = handler(OrderCharged, {
  name: "book",
  transaction: Db,
  async handle({ id, merchant, cents }, ctx) {
    const tx = ctx.get(Db);
    await tx.update(orders).set({ paid: true }).where(eq(orders.id, id));
    await tx
      .insert(merchants)
      .values({ name: merchant, cents })
      .onConflictDoUpdate({ target: merchants.name, set: { cents: sql`${merchants.cents} + ${cents}` } });
    await ctx.send(ReceiptDue, { id });
  },
});

export const receipt = handler(ReceiptDue, {
  name: "receipt",
  transaction: Db,
  async handle({ id }, ctx) {
    await ctx.get(Db).update(orders).set({ receipt: true }).where(eq(orders.id, id));
  },
});
