import { join } from "node:path";
import pg from "pg";
import { generatePrismaClient } from "./prisma.js";

/**
 * Each library as an application uses it. `open(url, size)` gives the database object, with ways to run a
 * transaction, a savepoint and plain SQL, and to add a row to the table `notes` in the library's own style.
 */
export const LIBRARIES = {
  async pg(url, max) {
    const db = pool(url, max);
    return {
      db,
      async transaction(work) {
        const client = await db.connect();
        try {
          await client.query("BEGIN");
          await work(client);
          await client.query("COMMIT");
        } catch (error) {
          await client.query("ROLLBACK");
          throw error;
        } finally {
          client.release();
        }
      },
      savepoint: sqlSavepoint((tx, text) => tx.query(text)),
      sql: (tx, text) => tx.query(text),
      note: (tx, text) => tx.query("INSERT INTO notes (text) VALUES ($1)", [text]),
      close: () => db.end(),
    };
  },

  async "Drizzle on pg"(url, max) {
    const { drizzle } = await import("drizzle-orm/node-postgres");
    return onDrizzle(drizzle(pool(url, max)));
  },

  async "Drizzle on postgres.js"(url, max) {
    const [{ drizzle }, { default: postgres }] = await Promise.all([
      import("drizzle-orm/postgres-js"),
      import("postgres"),
    ]);
    return onDrizzle(drizzle(postgres(url, { max })));
  },

  async Kysely(url, max) {
    const { CamelCasePlugin, Kysely, PostgresDialect, sql } = await import("kysely");
    const source = pool(url, max).on("connect", (client) => client.on("error", () => {}));
    const db = new Kysely({
      dialect: new PostgresDialect({ pool: source }),
      plugins: [new CamelCasePlugin()],
    });
    const run = (tx, text) => sql.raw(text).execute(tx);
    return {
      db,
      transaction: (work) => db.transaction().execute(work),
      savepoint: sqlSavepoint(run),
      sql: run,
      note: (tx, text) => tx.insertInto("notes").values({ text }).execute(),
      close: () => db.destroy(),
    };
  },

  async Knex(url, max) {
    const { default: knex } = await import("knex");
    const log = { warn() {}, error() {} };
    const db = knex({ client: "pg", connection: url, pool: { min: 0, max }, log });
    return {
      db,
      transaction: (work) => db.transaction(work),
      savepoint: (tx, work) => tx.transaction(work),
      sql: (tx, text) => tx.raw(text),
      note: (tx, text) => tx("notes").insert({ text }),
      close: () => db.destroy(),
    };
  },

  async Prisma(url, max) {
    const { PrismaClient } = await import(join(await generatePrismaClient(), "client/client.ts"));
    const { PrismaPg } = await import("@prisma/adapter-pg");
    const db = new PrismaClient({ adapter: new PrismaPg({ connectionString: url, max }) });
    const run = (tx, text) => tx.$executeRawUnsafe(text);
    return {
      db,
      transaction: (work) => db.$transaction(work, { timeout: 60_000, maxWait: 60_000 }),
      savepoint: sqlSavepoint(run),
      sql: run,
      note: (tx, text) => tx.notes.create({ data: { text } }),
      close: () => db.$disconnect(),
    };
  },

  async TypeORM(url, max) {
    const { DataSource, EntitySchema } = await import("typeorm");
    const columns = { id: { type: Number, primary: true, generated: true }, text: { type: String } };
    const Note = new EntitySchema({ name: "notes", columns });
    const db = await new DataSource({ type: "postgres", url, poolSize: max, entities: [Note] }).initialize();
    return {
      db,
      transaction: (work) => db.transaction(work),
      savepoint: (tx, work) => tx.transaction(work),
      sql: (tx, text) => tx.query(text),
      note: (tx, text) => tx.save(Note, { text }),
      close: () => db.destroy(),
    };
  },

  "postgres.js 3": async (url, max) => onPostgresJs((await import("postgres")).default(url, { max })),
  "postgres.js 4": async (url, max) => onPostgresJs((await import("postgres-4")).default(url, { max })),
};

/** `url` may be the whole configuration of the pool. */
function pool(url, max) {
  return new pg.Pool({ ...(typeof url === "string" ? { connectionString: url } : url), max }).on(
    "error",
    () => {},
  );
}

const sqlSavepoint = (run) => async (tx, work) => {
  await run(tx, "SAVEPOINT inner_part");
  try {
    await work(tx);
  } catch (error) {
    await run(tx, "ROLLBACK TO inner_part");
    throw error;
  }
};

async function onDrizzle(db) {
  const { pgTable, serial, text: textColumn } = await import("drizzle-orm/pg-core");
  const notes = pgTable("notes", { id: serial(), text: textColumn() });
  return {
    db,
    transaction: (work) => db.transaction(work),
    savepoint: (tx, work) => tx.transaction(work),
    sql: (tx, text) => tx.execute(text),
    note: (tx, text) => tx.insert(notes).values({ text }),
    close: () => (db.$client.unsafe ? db.$client.end({ timeout: 1 }) : db.$client.end()),
  };
}

function onPostgresJs(db) {
  return {
    db,
    transaction: (work) => db.begin(work),
    savepoint: (tx, work) => tx.savepoint(work),
    sql: (tx, text) => tx.unsafe(text),
    note: (tx, text) => tx`INSERT INTO notes (text) VALUES (${text})`,
    close: () => db.end({ timeout: 1 }),
  };
}
