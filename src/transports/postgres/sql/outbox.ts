import { FIXED_PLANS, HIGH_TURNOVER, routineBody, type SchemaPart } from "./part.js";

/** Messages for another broker, which `destination` names. */
const outboxTables = (schema: string): string => `
-- Senders only insert, and a relay deletes each row once its broker has it.
CREATE TABLE ${schema}.outbox (
  id bigint GENERATED ALWAYS AS IDENTITY (CACHE 1),
  xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
  sent_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  due_at timestamptz,     -- Only if it was sent with a delay.
  unique_hash uuid,
  unique_ms float8,
  destination text COLLATE "C" NOT NULL,
  queue text COLLATE "C" NOT NULL,
  fields bytea NOT NULL,  -- JSON: key, id, type, headers and so on.
  body bytea,
  PRIMARY KEY (destination, queue, id)
) ${HIGH_TURNOVER};

-- Finds rows that commit after one with a higher id.
CREATE INDEX ON ${schema}.outbox (xid);

-- For a broker with no delays: rows that a relay has set aside, and puts back once they are due.
CREATE TABLE ${schema}.outbox_delayed (
  id bigint NOT NULL,
  due_at timestamptz NOT NULL,
  destination text COLLATE "C" NOT NULL,
  queue text COLLATE "C" NOT NULL,
  fields bytea NOT NULL,
  body bytea,
  PRIMARY KEY (destination, due_at, id)
) ${HIGH_TURNOVER};

-- The window in which a later row with the same queue, type and id is a repeat.
CREATE TABLE ${schema}.outbox_unique (
  hash uuid NOT NULL,
  since timestamptz NOT NULL,
  expires timestamptz NOT NULL,
  destination text COLLATE "C" NOT NULL,
  PRIMARY KEY (destination, hash)
) ${HIGH_TURNOVER};
CREATE INDEX ON ${schema}.outbox_unique (destination, expires);`;

/**
 * For each queue, the lowest id among the rows that the caller sees and that `_seen` did not. Ids commit out
 * of order, so a reader cannot just go on from the last one, and starting at the head of the index would pass
 * every dead row that an open transaction keeps VACUUM from removing. It is STABLE so that it shares the
 * caller's snapshot. The expressions keep the planner off the primary key.
 */
const outboxArrivals = (schema: string): string => `
CREATE FUNCTION ${schema}.outbox_arrivals(_destination text, _seen pg_snapshot)
RETURNS TABLE (queue text, id bigint) LANGUAGE plpgsql STABLE ${FIXED_PLANS} AS ${routineBody(`
DECLARE
  _now pg_snapshot := pg_current_snapshot();
BEGIN
  IF _seen IS NULL THEN
    RETURN QUERY WITH RECURSIVE head AS (
      (SELECT o.queue, o.id FROM ${schema}.outbox o WHERE o.destination = _destination ORDER BY 1, 2 LIMIT 1)
      UNION ALL SELECT next.* FROM head, LATERAL (
        SELECT o.queue, o.id FROM ${schema}.outbox o
        WHERE o.destination = _destination AND o.queue > head.queue ORDER BY 1, 2 LIMIT 1
      ) next
    ) SELECT * FROM head;
  ELSE
    RETURN QUERY SELECT o.queue, min(o.id) FROM (
      SELECT * FROM ${schema}.outbox WHERE xid >= pg_snapshot_xmax(_seen) AND xid < pg_snapshot_xmax(_now)
      UNION ALL SELECT * FROM ${schema}.outbox WHERE xid = ANY (ARRAY(
        SELECT ended FROM pg_snapshot_xip(_seen) AS ended WHERE pg_visible_in_snapshot(ended, _now)
      ))
    ) o WHERE o.destination || '' = _destination GROUP BY 1;
  END IF;
END`)};`;

export const OUTBOX: SchemaPart = {
  name: "outbox",
  steps: [(schema) => [outboxTables, outboxArrivals].map((sql) => sql(schema)).join("\n")],
};

/** Each mark has its own expiry, so that services with different retentions can share the table. */
const inboxTable = (schema: string): string => `
CREATE TABLE ${schema}.inbox (
  mark uuid PRIMARY KEY,
  expires timestamptz NOT NULL
) ${HIGH_TURNOVER};
CREATE INDEX ON ${schema}.inbox (expires);`;

/** An expired mark counts as absent. */
const storeMarks = (schema: string, rows: string): string => `INSERT INTO ${schema}.inbox AS old ${rows}
    ON CONFLICT (mark) DO UPDATE SET expires = excluded.expires WHERE old.expires <= clock_timestamp()`;

/**
 * The first statement of a step's transaction. It stores the marks, and returns the transaction's id followed
 * by those that were not there yet. A duplicate waits for the transaction that has its mark, so that wait is
 * bounded; the order of the marks keeps two batches from a deadlock. The two settings end the transaction of a
 * frozen worker, and a statement that has outlasted the step's time-out.
 */
const enterInbox = (schema: string): string => `
CREATE FUNCTION ${schema}.enter_inbox(_marks uuid[], _retention float8, _silence text, _timeout int)
RETURNS text LANGUAGE plpgsql SET lock_timeout = '2s' AS ${routineBody(`
DECLARE
  _reply text := set_config('idle_in_transaction_session_timeout', _silence, true);
  _limit interval := current_setting('statement_timeout')::interval;
  _expires timestamptz := clock_timestamp() + _retention * interval '1 ms';
BEGIN
  IF _limit = interval '0' OR _limit > _timeout * interval '1 ms' THEN
    _reply := set_config('statement_timeout', _timeout::text, true);
  END IF;
  -- The general statement would be planned anew for each call with one mark.
  IF cardinality(_marks) = 1 THEN
    ${storeMarks(schema, "VALUES (_marks[1], _expires)")};
    _reply := CASE WHEN FOUND THEN _marks[1]::text END;
  ELSE
    WITH stored AS (
      ${storeMarks(schema, "SELECT mark, _expires FROM unnest(_marks) AS mark ORDER BY mark")} RETURNING mark
    ) SELECT string_agg(mark::text, ' ') INTO _reply FROM stored;
  END IF;
  RETURN pg_current_xact_id()::text || coalesce(' ' || replace(_reply, '-', ''), '');
END`)};`;

export const INBOX: SchemaPart = {
  name: "inbox",
  steps: [(schema) => [inboxTable, enterInbox].map((sql) => sql(schema)).join("\n")],
};
