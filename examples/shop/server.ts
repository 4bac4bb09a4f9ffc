import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { serve } from "@hono/node-server";
import { eq } from "drizzle-orm";
import { Hono } from "hono";
import { createPostroom } from "postroom";
import * as shop from "./handlers/shop.js";
import { connect, CREATE_TABLES, merchants, orders } from "./tables.js";

/** The HTTP service and a worker, in one process. It needs DATABASE_URL. */
export async function startShop(port: number) {
  const db = connect();
  await db.execute(CREATE_TABLES);

  // With a broker in POSTROOM_URL, the database is its outbox. Otherwise the database holds the queue too.
  const { POSTROOM_URL, DATABASE_URL } = process.env;
  const place = POSTROOM_URL ? { url: POSTROOM_URL, outbox: DATABASE_URL } : { url: DATABASE_URL };
  const room = createPostroom({ ...place, queue: "shop", handlers: [shop.charge, shop.book, shop.receipt] });
  await room.work();

  const app = new Hono();
  app.post("/orders", async (c) => {
    const { data: order, error } = shop.Order.safeParse(await c.req.json().catch(() => undefined));
    if (!order) return c.json({ issues: error.issues }, 400);
    // The order and its message are both stored, or neither is.
    const isNew = await db.transaction(async (tx) => {
      const inserted = await tx.insert(orders).values(order).onConflictDoNothing().returning();
      if (inserted.length > 0) await room.send(shop.OrderPlaced, order, { transaction: tx });
      return inserted.length > 0;
    });
    return isNew ? c.json(order, 202) : c.json({ error: "There is an order with this id." }, 409);
  });
  app.get("/orders/:id", async (c) => {
    const [order] = await db
      .select()
      .from(orders)
      .where(eq(orders.id, c.req.param("id")));
    return order ? c.json(order) : c.notFound();
  });
  app.get("/merchants", async (c) => c.json(await db.select().from(merchants).orderBy(merchants.name)));

  const server = serve({ fetch: app.fetch, port, hostname: "127.0.0.1" });
  await once(server, "listening");
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async close() {
      await new Promise((closed) => server.close(closed));
      await room.close();
      await db.$client.end();
    },
  };
}
