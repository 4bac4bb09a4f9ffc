import pg from "pg";
import { handler } from "postroom";
import { timeWorker, Update } from "./postroom.js";
import { DeliveryChecker } from "./delivery-checker.js";
import { expectCount, type Result, type Work } from "./workload.js";

interface Order extends Work {
  readonly database: string;
  /** "none" batches too, but writes nothing: the most that the queue can deliver. */
  readonly inserts: "single" | "bulk" | "none";
}

/** Stores each message as a row, through a pool with pg's defaults. */
export async function work(order: Order): Promise<Result> {
  const roll = new DeliveryChecker(order);
  const pool = new pg.Pool({ connectionString: order.database });
  await pool.query("CREATE TABLE updates (n integer PRIMARY KEY, account text, amount numeric, note text)");
  const single = handler(Update, {
    name: "insert",
    async handle(m) {
      await pool.query("INSERT INTO updates VALUES ($1, $2, $3, $4)", [m.n, m.Account, m.Amount, m.Note]);
      roll.tick(m);
    },
  });
  const bulk = handler(Update, {
    name: "insert",
    batch: {
      size: 500,
      wait: 100,
      async handle(items) {
        const rows = items.map(({ payload }) => payload);
        const columns = (["n", "Account", "Amount", "Note"] as const).map((name) => rows.map((m) => m[name]));
        const insert =
          "INSERT INTO updates SELECT * FROM unnest($1::int[], $2::text[], $3::numeric[], $4::text[])";
        if (order.inserts === "bulk") await pool.query(insert, columns);
        rows.forEach(roll.tick);
      },
    },
  });
  const result = await timeWorker(order, [order.inserts === "single" ? single : bulk], roll);
  const { rows } = await pool.query<{ count: number }>("SELECT count(*)::int FROM updates");
  expectCount("Rows", rows[0]?.count ?? NaN, order.inserts === "none" ? 0 : result.handled);
  await pool.end();
  return result;
}
