import { drizzle } from "drizzle-orm/node-postgres";
import { boolean, integer, pgTable, text } from "drizzle-orm/pg-core";
import pg from "pg";

export const orders = pgTable("shop_orders", {
  id: text().primaryKey(),
  merchant: text().notNull(),
  cents: integer().notNull(),
  paid: boolean().notNull().default(false),
  receipt: boolean().notNull().default(false),
});

export const merchants = pgTable("shop_merchants", {
  name: text().primaryKey(),
  cents: integer().notNull(),
});

/** A real application has migrations for this. */
export const CREATE_TABLES = `
  CREATE TABLE IF NOT EXISTS shop_orders (
    id text PRIMARY KEY, merchant text NOT NULL, cents integer NOT NULL,
    paid boolean NOT NULL DEFAULT false, receipt boolean NOT NULL DEFAULT false
  );
  CREATE TABLE IF NOT EXISTS shop_merchants (name text PRIMARY KEY, cents integer NOT NULL)`;

export function connect() {
  const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
  return drizzle(pool.on("error", console.error));
}
