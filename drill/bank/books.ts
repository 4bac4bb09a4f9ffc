import { sql } from "../../test/brokers/postgres.js";

const ACCOUNTS = 1000;

/** `entries` has no unique key, so nothing but postroom keeps a transfer from taking effect twice. */
export async function openBooks(url: string): Promise<void> {
  await sql(
    url,
    `CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL DEFAULT 0);
     INSERT INTO accounts SELECT generate_series(0, ${ACCOUNTS - 1});
     CREATE TABLE transfers (id int PRIMARY KEY, source int, target int, amount int);
     CREATE TABLE entries (transfer int, amount int);
     CREATE TABLE plan AS SELECT 0 AS allowed, ${ACCOUNTS} AS accounts`,
  );
}

export interface Audit {
  /** Transfers that committed. */
  readonly transfers: number;
  /** Accounts whose balance is not the sum of those transfers. */
  readonly wrongBalances: number;
  /** Committed transfers that lack their debit or their credit. */
  readonly lost: number;
  /** Committed transfers with more than one debit or credit. */
  readonly repeated: number;
  /** Transfers that were rolled back, and took effect all the same. */
  readonly phantom: number;
}

/** Reads only the application's own tables, and none of postroom's. */
export async function audit(url: string): Promise<Audit> {
  const [result] = await sql(
    url,
    `WITH posted AS (
       SELECT transfer AS id, count(*) FILTER (WHERE amount < 0) AS debits, count(*) FILTER (WHERE amount > 0) AS credits
       FROM entries GROUP BY 1
     ), due AS (
       SELECT id, sum(amount) AS balance FROM (
         SELECT source AS id, -amount AS amount FROM transfers UNION ALL SELECT target, amount FROM transfers
       ) moves GROUP BY 1
     )
     SELECT count(t.id)::int AS transfers,
       (SELECT count(*) FROM accounts a LEFT JOIN due USING (id) WHERE a.balance <> coalesce(due.balance, 0))::int
         AS "wrongBalances",
       count(t.id) FILTER (WHERE p.id IS NULL OR least(debits, credits) = 0)::int AS lost,
       count(t.id) FILTER (WHERE greatest(debits, credits) > 1)::int AS repeated,
       count(*) FILTER (WHERE t.id IS NULL)::int AS phantom
     FROM transfers t FULL JOIN posted p ON p.id = t.id`,
  );
  return result;
}
