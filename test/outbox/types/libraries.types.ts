// Compiled, never run. Each library's transaction type is inferred, with no cast and no type argument.
import { PrismaPg } from "@prisma/adapter-pg";
import { drizzle } from "drizzle-orm/node-postgres";
import { integer, pgTable, text } from "drizzle-orm/pg-core";
import { drizzle as drizzleOnPostgresJs } from "drizzle-orm/postgres-js";
import knex, { type Knex } from "knex";
import { Kysely, PostgresDialect, type Transaction } from "kysely";
import pg from "pg";
import postgres from "postgres";
import postgres4 from "postgres-4";
import { type Context, database } from "postroom";
import { DataSource, type EntityManager } from "typeorm";
import { expectTypeOf } from "vitest";
import { PrismaClient } from "../../../.cache/prisma/client/client.js";

declare const ctx: Context;

const Pg = database("pg", () => new pg.Pool(), { close: (pool) => pool.end() });
expectTypeOf(ctx.get(Pg)).toEqualTypeOf<pg.PoolClient>();

const notes = pgTable("notes", { id: integer().notNull(), text: text().notNull() });
const Drizzle = database("drizzle", () => drizzle(new pg.Pool(), { schema: { notes } }), {
  close: (db) => db.$client.end(),
});
expectTypeOf(await ctx.get(Drizzle).query.notes.findMany()).toEqualTypeOf<{ id: number; text: string }[]>();
expectTypeOf(ctx.get(Drizzle)).toHaveProperty("rollback");
// @ts-expect-error the table has no such column
ctx.get(Drizzle).insert(notes).values({ id: 1, title: "" });

const OnPostgresJs = database("drizzle", () => drizzleOnPostgresJs(postgres(), { schema: { notes } }));
expectTypeOf((await ctx.get(OnPostgresJs).select().from(notes))[0]?.text).toEqualTypeOf<string | undefined>();
expectTypeOf(ctx.get(OnPostgresJs)).toHaveProperty("rollback");

interface Tables {
  notes: { id: number; text: string };
}
const dialect = new PostgresDialect({ pool: new pg.Pool() });
const OfKysely = database("kysely", () => new Kysely<Tables>({ dialect }), { close: (db) => db.destroy() });
expectTypeOf(ctx.get(OfKysely)).toEqualTypeOf<Transaction<Tables>>();

const OfKnex = database("knex", () => knex({ client: "pg" }), { close: (db) => db.destroy() });
expectTypeOf(ctx.get(OfKnex)).toEqualTypeOf<Knex.Transaction>();

const Prisma = database("prisma", () => new PrismaClient({ adapter: new PrismaPg({}) }), {
  close: (client) => client.$disconnect(),
});
expectTypeOf(await ctx.get(Prisma).notes.findMany()).toEqualTypeOf<{ id: number; text: string }[]>();
expectTypeOf(ctx.get(Prisma)).not.toHaveProperty("$connect");

const Extended = database("prisma", () => {
  return new PrismaClient({ adapter: new PrismaPg({}) }).$extends({
    model: { notes: { one: (): number => 1 } },
  });
});
expectTypeOf(ctx.get(Extended).notes.one()).toEqualTypeOf<number>();

const TypeOrm = database("typeorm", () => new DataSource({ type: "postgres" }).initialize(), {
  close: (source) => source.destroy(),
});
expectTypeOf(ctx.get(TypeOrm)).toEqualTypeOf<EntityManager>();

const PostgresJs = database("postgres.js", () => postgres(), { close: (sql) => sql.end() });
expectTypeOf(ctx.get(PostgresJs)).toEqualTypeOf<postgres.TransactionSql>();

const PostgresJs4 = database("postgres.js", () => postgres4());
expectTypeOf(ctx.get(PostgresJs4)).toEqualTypeOf<postgres4.TransactionSql>();
