import {
  commitThenFlush,
  FIXED_PLANS,
  HIGH_TURNOVER,
  LOCKS,
  READ_COMMITTED,
  routineBody,
  type SchemaPart,
} from "./part.js";

/**
 * A write replaces the entry's row with one of a higher `version`, and a read takes the highest. So neither
 * passes the dead rows that an open transaction keeps VACUUM from removing.
 */
const tables = (schema: string): string => `
CREATE TABLE ${schema}.state (
  hash uuid,
  version bigint,
  expires timestamptz NOT NULL,
  space uuid NOT NULL,
  name bytea NOT NULL,
  value bytea NOT NULL,
  PRIMARY KEY (hash, version)
) ${HIGH_TURNOVER};
CREATE INDEX ON ${schema}.state (space, expires);`;

/** A null `ttl` makes a change a read. The reply says of each whether it wrote, and gives the value in hex. */
const applyChanges = (schema: string): string => `
CREATE FUNCTION ${schema}.apply_changes(
  _space uuid, _hashes uuid[], _names bytea[], _expected bytea[], _values bytea[], _ttls float8[], _now timestamptz
) RETURNS json LANGUAGE plpgsql ${FIXED_PLANS} AS ${routineBody(`
DECLARE
  _entries json;
BEGIN
  WITH change AS MATERIALIZED (
    SELECT c.*, old.ctid AS place, old.version, old.value AS current,
      c.ttl IS NOT NULL AND old.value IS NOT DISTINCT FROM c.expected AS written
    FROM unnest(_hashes, _names, _expected, _values, _ttls) WITH ORDINALITY AS c (hash, name, expected, value, ttl, n)
    LEFT JOIN LATERAL (
      SELECT s.ctid, s.version, CASE WHEN s.expires > _now THEN s.value END AS value
      FROM ${schema}.state s WHERE s.hash = c.hash ORDER BY s.version DESC LIMIT 1
    ) old ON true
  ), removed AS (
    DELETE FROM ${schema}.state WHERE ctid = ANY (ARRAY(SELECT place FROM change WHERE written))
  ), added AS (
    INSERT INTO ${schema}.state
    SELECT hash, greatest(version + 1, (extract(epoch FROM _now) * 1000000)::bigint),
      _now + ttl * interval '1 ms', _space, name, value
    FROM change WHERE written AND value IS NOT NULL
  )
  SELECT json_agg(
    json_build_array(written, encode(CASE WHEN written THEN value ELSE current END, 'hex')) ORDER BY n
  ) INTO _entries FROM change;
  RETURN coalesce(_entries, '[]');
END`)};`;

const swapState = (schema: string): string => `
CREATE PROCEDURE ${schema}.swap_state(
  _space uuid, _hashes uuid[], _names bytea[], _expected bytea[], _values bytea[], _ttls float8[], INOUT _reply json
) LANGUAGE plpgsql AS ${routineBody(`
DECLARE
  _now timestamptz;
BEGIN
  ${READ_COMMITTED}
  IF array_remove(_ttls, NULL) <> '{}' THEN
    PERFORM pg_advisory_xact_lock(${LOCKS.state}, hashtext(_space::text));
  END IF;
  _now := clock_timestamp();
  _reply := json_build_object(
    'now', floor(extract(epoch FROM _now) * 1000),
    'entries', ${schema}.apply_changes(_space, _hashes, _names, _expected, _values, _ttls, _now));
  IF pg_current_xact_id_if_assigned() IS NOT NULL THEN
    ${commitThenFlush(schema)}
  END IF;
END`)};`;

export const STATE: SchemaPart = {
  name: "state",
  steps: [(schema) => [tables, applyChanges, swapState].map((sql) => sql(schema)).join("\n")],
};
