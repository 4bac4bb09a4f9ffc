import { exchangeRoutines } from "./exchange.js";
import { HIGH_TURNOVER, type SchemaPart } from "./part.js";

/*
 * A sender only inserts into `messages`. Workers change everything else, one at a time for each queue, under an
 * advisory lock. They admit new messages in the order of their ids. From then until it is settled, a message's
 * id is in exactly one of `ready`, `timers` and `claims`, or it waits in `keys` behind another of its key.
 *
 * An open transaction anywhere in the database keeps VACUUM from removing deleted rows. So no statement of a
 * worker scans an index from its start: each goes on from a position that `cursors` keeps, or reads backwards
 * from the newest entry, which is always live.
 */
const tables = (schema: string): string => `
CREATE SEQUENCE ${schema}.flush;

CREATE TABLE ${schema}.messages (
  id bigint GENERATED ALWAYS AS IDENTITY (CACHE 1),
  xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
  sent_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  due_at timestamptz,     -- Only if it was sent with a delay.
  retry_at timestamptz,
  key_hash bigint,        -- Only if it has a place in a key's order.
  unique_hash uuid,       -- Only if admission must still drop it as a repeat.
  unique_ms float8,
  interrupted boolean NOT NULL DEFAULT false,
  queue text COLLATE "C" NOT NULL,
  fields bytea NOT NULL,  -- JSON: key, id, type, headers and so on.
  progress bytea,         -- JSON.
  body bytea,
  PRIMARY KEY (queue, id)
) ${HIGH_TURNOVER};

-- Finds messages that commit after one with a higher id. The expressions keep other queries off this index.
CREATE INDEX messages_by_xid ON ${schema}.messages ((queue || ''), xid, (id + 0));

-- One live row for each queue, which each change replaces with one of a higher version.
CREATE TABLE ${schema}.cursors (
  queue text COLLATE "C",
  version bigint,
  writer xid8,                     -- Differs from the row's xmin after a restore.
  admitted bigint NOT NULL,        -- Every message up to this id that is visible in "seen" has been admitted,
  seen pg_snapshot NOT NULL,
  late_after bigint,               -- but for those in this range that were not visible in "late_seen".
  late_until bigint,
  late_seen pg_snapshot,
  restored bigint NOT NULL,        -- Up to this id, "xid" comes from another server and means nothing.
  page integer NOT NULL,           -- How many messages to admit at least.
  ready_head bigint NOT NULL,      -- The last position taken from "ready", and the last one given out.
  ready_tail bigint NOT NULL,
  timer_dues timestamptz[] NOT NULL,  -- For retries and for delays: no timer is before this due time and id.
  timer_ids bigint[] NOT NULL,
  idle_from timestamptz NOT NULL,  -- No row of "idle_keys" is older.
  holders bigint[] NOT NULL,       -- The leases: whose, the last request applied, how many messages, until when.
  requests bigint[] NOT NULL,
  held integer[] NOT NULL,
  expiries timestamptz[] NOT NULL,
  PRIMARY KEY (queue, version)
) ${HIGH_TURNOVER};

CREATE TABLE ${schema}.ready (
  queue text COLLATE "C",
  position bigint,
  id bigint NOT NULL,
  PRIMARY KEY (queue, position)
) ${HIGH_TURNOVER};

CREATE TABLE ${schema}.timers (
  queue text COLLATE "C",
  kind integer,  -- 1 is a retry, and 2 a delay.
  due timestamptz,
  id bigint,
  PRIMARY KEY (queue, kind, due, id)
) ${HIGH_TURNOVER};

-- What one request claimed. The id of a finished message stays until the whole row goes.
CREATE TABLE ${schema}.claims (
  holder bigint,
  request bigint,
  ids bigint[] NOT NULL,
  PRIMARY KEY (holder, request)
) ${HIGH_TURNOVER};

-- The admitted messages of each key, in order. A key with none keeps a row with no id for a while.
CREATE TABLE ${schema}.keys (
  queue text COLLATE "C",
  hash bigint,
  position bigint,  -- Never below the id.
  id bigint,
  PRIMARY KEY (queue, hash, position)
) ${HIGH_TURNOVER};

-- The rows of "keys" that were left with no id, so that they can be pruned without a scan.
CREATE TABLE ${schema}.idle_keys (
  queue text COLLATE "C",
  since timestamptz,
  version bigint,
  hashes bigint[] NOT NULL,
  positions bigint[] NOT NULL,
  PRIMARY KEY (queue, since, version)
) ${HIGH_TURNOVER};

-- The ids that were sent with "unique". An early row is for a send that was admitted after a much later one.
CREATE TABLE ${schema}.unique_ids (
  hash uuid,
  since timestamptz NOT NULL,
  expires timestamptz NOT NULL,
  early boolean DEFAULT false,
  queue text COLLATE "C" NOT NULL,
  PRIMARY KEY (hash, early)
) ${HIGH_TURNOVER};
CREATE INDEX ON ${schema}.unique_ids (queue, expires);`;

export const QUEUES: SchemaPart = {
  name: "queues",
  steps: [(schema) => [tables, exchangeRoutines].map((sql) => sql(schema)).join("\n")],
};
