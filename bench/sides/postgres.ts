// What the peers on PostgreSQL have in common.
import pg from "pg";

const pool = (url: string): pg.Pool => new pg.Pool({ connectionString: url, max: 1, allowExitOnIdle: true });

/** A peer's plans depend on statistics, which a server in use would have. postroom runs without them. */
export async function analyze(url: string): Promise<void> {
  await pool(url).query("ANALYZE");
}

/** These peers report no stored settlement, so their tables are asked. */
export async function untilNone(url: string, rows: string): Promise<void> {
  const db = pool(url);
  while ((await db.query(`SELECT FROM ${rows} LIMIT 1`)).rowCount);
}
