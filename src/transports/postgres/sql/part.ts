/** Tables and routines with a format version of their own. A release ignores a part that it does not know. */
export interface SchemaPart {
  readonly name: string;
  /**
   * Step N is the SQL that takes the part from version N to N + 1, given the quoted name of the schema. A step
   * that has been released must never change: add another.
   */
  readonly steps: readonly ((schema: string) => string)[];
}

/** The first half of the key of each advisory lock. Each is "post" in ASCII, plus a number. */
export const LOCKS = {
  migration: 0x706f7374,
  queue: 0x706f7375,
  state: 0x706f7376,
  relay: 0x706f7377,
} as const;

/** For tables in which every row is soon deleted. Truncation would lock out senders for a moment. */
export const HIGH_TURNOVER = "WITH (autovacuum_vacuum_scale_factor = 0.05, vacuum_truncate = false)";

/**
 * For functions that keep their plans. A plan made while a table was empty would scan all of it once it is
 * full, so the planner is left no choice but the index.
 */
export const FIXED_PLANS = `SET enable_seqscan = off SET enable_bitmapscan = off SET enable_hashjoin = off
SET enable_mergejoin = off SET jit = off SET plan_cache_mode = force_generic_plan`;

/** A string constant, whatever `standard_conforming_strings` is. */
export function literal(text: string): string {
  return `${text.includes("\\") ? "E" : ""}'${text.replace(/['\\]/g, "$&$&")}'`;
}

/** Quotes the body of a routine, which holds the schema's name and so may hold any text. */
export function routineBody(body: string): string {
  let tag = "$body$";
  while (body.includes(tag)) tag = `$_${tag.slice(1)}`;
  return `${tag}${body}${tag}`;
}

/**
 * Begins a procedure. Whoever waits for a lock must then see what its holder wrote, and only READ COMMITTED
 * shows that. The level can be set only in a new transaction.
 */
export const READ_COMMITTED = `IF current_setting('transaction_isolation') <> 'read committed' THEN
    COMMIT;
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
  END IF;`;

/**
 * Releases the procedure's lock before the disk is waited for, so that the waits of many workers overlap. The
 * first commit does not wait. The second waits as `synchronous_commit` says, for the whole log up to that
 * point, and the caller gets no success before it. `setval` only gives it something to log.
 */
export function commitThenFlush(schema: string): string {
  return `SET LOCAL synchronous_commit = off;
    COMMIT;
    PERFORM setval(${literal(`${schema}.flush`)}, 1);
    COMMIT;`;
}
