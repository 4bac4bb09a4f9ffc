// The parts of `apply_request` (see exchange.ts) that bring new messages into a queue and keep the order of keys.
// They use its variables, and run under the queue's lock.

/** The most messages that one request admits. */
const MAX_PAGE = 2048;

/**
 * Ids are given out before the commit, so a message can appear behind the cursor. Its transaction was then not
 * visible in the snapshot that the cursor was moved with. This takes a new snapshot, and finds the range of such
 * late messages. They are admitted before any newer one, which keeps the order of a key.
 *
 * After a restore from a dump, the stored transaction ids mean nothing. A row that can be read although its id
 * says that it cannot is from before the restore, and so is every row before it.
 */
const findLateMessages = (schema: string): string => `
      SELECT pg_current_snapshot(), min(late.id) - 1, max(late.id), CASE WHEN _c.writer IS NULL THEN (
        SELECT max(m.id + 0) FROM ${schema}.messages m
        WHERE m.queue || '' = _queue AND m.xid >= pg_snapshot_xmin(pg_current_snapshot())
          AND NOT pg_visible_in_snapshot(m.xid, pg_current_snapshot())
      ) END
      INTO _snapshot, _c.late_after, _c.late_until, _restored
      FROM (
        SELECT m.id FROM ${schema}.messages m
        WHERE m.queue || '' = _queue AND m.xid >= pg_snapshot_xmax(_c.seen)
          AND m.id + 0 > _c.restored AND m.id + 0 <= _c.admitted
        UNION ALL
        SELECT m.id FROM pg_snapshot_xip(_c.seen) AS running, LATERAL (
          SELECT m.id FROM ${schema}.messages m
          WHERE m.queue || '' = _queue AND m.xid = running AND m.id + 0 > _c.restored AND m.id + 0 <= _c.admitted
          OFFSET 0
        ) m WHERE _c.writer IS NULL OR pg_visible_in_snapshot(running, pg_current_snapshot())
      ) late;
      _c.late_seen := CASE WHEN _c.late_until IS NOT NULL THEN _c.seen END;
      _c.seen := _snapshot;
      IF _c.writer IS NULL THEN
        _c.restored := greatest(_c.restored, _restored);
        _c.writer := '1';
        _changed := true;
      END IF;`;

/**
 * Deletes those of `_uniques` that repeat an id. Times are those of the sends, so a backlog changes nothing.
 * Locking in the order of the hashes avoids a deadlock with a sender.
 */
const dropRepeats = (schema: string): string => `
      _repeats := '{}';
      FOR _sent IN
        SELECT u.id, m.* FROM unnest(_uniques) AS u (id), LATERAL (
          SELECT m.ctid AS place, m.unique_hash AS hash, m.sent_at, m.sent_at + m.unique_ms * interval '1 ms' AS until
          FROM ${schema}.messages m WHERE m.queue = _queue AND m.id = u.id LIMIT 1
        ) m ORDER BY m.hash, u.id
      LOOP
        INSERT INTO ${schema}.unique_ids AS old VALUES (_sent.hash, _sent.sent_at, _sent.until, coalesce((
          SELECT _sent.until <= later.since FROM ${schema}.unique_ids later
          WHERE later.hash = _sent.hash AND NOT later.early
        ), false), _queue)
        ON CONFLICT (hash, early) DO UPDATE SET since = excluded.since, expires = excluded.expires
        WHERE old.expires <= excluded.since;
        IF NOT FOUND THEN
          DELETE FROM ${schema}.messages WHERE ctid = _sent.place;
          _repeats := _repeats || _sent.id;
        END IF;
      END LOOP;
      SELECT array_agg(p.id), array_agg(p.hash), array_agg(p.due) INTO _ids, _hashes, _dues
      FROM unnest(_ids, _hashes, _dues) AS p (id, hash, due) WHERE p.id <> ALL (_repeats);`;

const setDelays = (schema: string): string => `
      INSERT INTO ${schema}.timers
      SELECT _queue, 2, p.due, p.id FROM unnest(_ids, _dues) AS p (id, due) WHERE p.due > _now;
      SELECT array_agg(p.id) FILTER (WHERE p.due IS NULL OR p.due <= _now),
        array_agg(p.hash) FILTER (WHERE p.due IS NULL OR p.due <= _now), min(p.due) FILTER (WHERE p.due > _now)
      INTO _ids, _hashes, _due FROM unnest(_ids, _hashes, _dues) AS p (id, hash, due);
      ${lowerTimerBound(2)}`;

/** Appends each keyed message to its key's rows, and leaves in `_ids` those that need not wait. */
const joinKeys = (schema: string): string => `
      WITH line AS MATERIALIZED (
        SELECT p.hash, p.ids, tail.ctid AS place, tail.position, tail.id IS NULL AS idle
        FROM (
          SELECT p.hash, array_agg(p.id) AS ids
          FROM (SELECT * FROM unnest(_ids, _hashes) AS p (id, hash) WHERE p.hash IS NOT NULL ORDER BY 2, 1) p
          GROUP BY p.hash
        ) p LEFT JOIN LATERAL (
          SELECT k.ctid, k.position, k.id FROM ${schema}.keys k
          WHERE k.queue = _queue AND k.hash = p.hash ORDER BY k.position DESC LIMIT 1
        ) tail ON true
      ), removed AS (
        DELETE FROM ${schema}.keys WHERE ctid = ANY (ARRAY(SELECT place FROM line WHERE idle AND place IS NOT NULL))
      ), added AS (
        INSERT INTO ${schema}.keys
        SELECT _queue, line.hash, greatest(p.id, line.position + p.n), p.id
        FROM line, unnest(line.ids) WITH ORDINALITY AS p (id, n)
      )
      SELECT ARRAY(
        SELECT ids[1] FROM line WHERE idle
        UNION ALL SELECT p.id FROM unnest(_ids, _hashes) AS p (id, hash) WHERE p.hash IS NULL
        ORDER BY 1
      ) INTO _ids;`;

/**
 * Admits one page of messages, and appends those that can run to `_runnable`. A page is as long as the claim
 * needs, so that most messages go straight to a worker. It grows while its messages turn out to be waiting.
 */
export const admit = (schema: string): string => `
  DECLARE
    _need integer := _limit - cardinality(_claimed) - cardinality(_runnable);
    _size integer := least(greatest(_need, _c.page), ${MAX_PAGE});
    _count integer;
    _last bigint;
    _restored bigint;
    _snapshot pg_snapshot;
    _dues timestamptz[];
    _uniques bigint[];
    _repeats bigint[];
    _sent record;
    _has_keys boolean;
    _has_delays boolean;
  BEGIN
    IF _c.late_until IS NULL THEN ${findLateMessages(schema)}
    END IF;
    SELECT count(*), max(p.id), array_agg(p.id), array_agg(p.key_hash), array_agg(p.due_at),
      array_agg(p.id) FILTER (WHERE p.unique_hash IS NOT NULL), count(p.key_hash) > 0, count(p.due_at) > 0
    INTO _count, _last, _ids, _hashes, _dues, _uniques, _has_keys, _has_delays
    FROM (
      SELECT m.id, m.key_hash, m.due_at, m.unique_hash FROM ${schema}.messages m
      WHERE m.queue = _queue AND m.id > coalesce(_c.late_after, _c.admitted)
        AND m.id <= coalesce(_c.late_until, 9223372036854775807)
        AND (m.id <= _c.restored OR pg_visible_in_snapshot(m.xid, _c.seen))
        AND (_c.late_seen IS NULL OR NOT pg_visible_in_snapshot(m.xid, _c.late_seen))
      ORDER BY m.id LIMIT _size
    ) p;
    _admitted_all := _count < _size AND _c.late_until IS NULL;
    _changed := _changed OR _count > 0 OR _c.late_until IS NOT NULL;
    IF _c.late_until IS NULL THEN
      _c.admitted := coalesce(_last, _c.admitted);
    ELSIF _last < _c.late_until THEN
      _c.late_after := _last;
    ELSE
      _c.late_after := NULL;
      _c.late_until := NULL;
      _c.late_seen := NULL;
    END IF;
    IF _uniques IS NOT NULL THEN ${dropRepeats(schema)}
    END IF;
    IF _has_delays THEN ${setDelays(schema)}
    END IF;
    IF _has_keys THEN ${joinKeys(schema)}
    END IF;
    _c.page := CASE WHEN _count = _size AND coalesce(cardinality(_ids), 0) < _need THEN _size * 4 ELSE 0 END;
    _runnable := _runnable || _ids;
  END;`;

/**
 * Takes the finished messages `_ids`, whose keys are `_hashes`, out of `keys`, and appends the next message of
 * each key to `_runnable`. A key with no next message keeps its row, so that the newest row of a key is live.
 */
export const releaseKeys = (schema: string): string => `
      WITH own AS MATERIALIZED (
        SELECT p.hash, k.places[1] AS place, k.positions[1] AS position, k.ids[2] AS next
        FROM unnest(_ids, _hashes) AS p (id, hash), LATERAL (
          SELECT array_agg(k.ctid) AS places, array_agg(k.position) AS positions, array_agg(k.id) AS ids FROM (
            SELECT k.ctid, k.position, k.id FROM ${schema}.keys k
            WHERE k.queue = _queue AND k.hash = p.hash AND k.position >= p.id ORDER BY k.position LIMIT 2
          ) k
        ) k WHERE k.ids[1] = p.id
      ), removed AS (
        DELETE FROM ${schema}.keys WHERE ctid = ANY (ARRAY(SELECT place FROM own WHERE next IS NOT NULL))
      ), emptied AS (
        UPDATE ${schema}.keys SET id = NULL WHERE ctid = ANY (ARRAY(SELECT place FROM own WHERE next IS NULL))
      )
      SELECT _runnable || array_agg(next ORDER BY next) FILTER (WHERE next IS NOT NULL),
        array_agg(hash) FILTER (WHERE next IS NULL), array_agg(position) FILTER (WHERE next IS NULL)
      INTO _runnable, _hashes, _ids FROM own;
      IF _hashes IS NOT NULL THEN
        INSERT INTO ${schema}.idle_keys VALUES (_queue, _now, _c.version, _hashes, _ids);
        _c.idle_from := least(_c.idle_from, _now);
      END IF;`;

/** Deletes the rows of keys that have had no message for ten seconds. */
export const pruneIdleKeys = (schema: string): string => `
  IF _c.idle_from < _now - interval '11 s' THEN
    WITH old AS MATERIALIZED (
      SELECT i.ctid AS place, i.* FROM ${schema}.idle_keys i
      WHERE i.queue = _queue AND i.since >= _c.idle_from AND i.since < _now - interval '10 s'
      ORDER BY i.since LIMIT 32
    ), removed AS (
      DELETE FROM ${schema}.idle_keys WHERE ctid = ANY (ARRAY(SELECT place FROM old))
    )
    DELETE FROM ${schema}.keys WHERE id IS NULL AND ctid = ANY (ARRAY(
      SELECT (
        SELECT k.ctid FROM ${schema}.keys k WHERE k.queue = _queue AND k.hash = p.hash AND k.position = p.position
      ) FROM old, unnest(old.hashes, old.positions) AS p (hash, position)
    ));
    _c.idle_from := coalesce((
      SELECT i.since FROM ${schema}.idle_keys i
      WHERE i.queue = _queue AND i.since >= _c.idle_from ORDER BY i.since LIMIT 1
    ), 'infinity');
    _changed := true;
  END IF;`;

/** Follows an insert into `timers`, whose earliest due time is `_due`. */
export function lowerTimerBound(kind: 1 | 2): string {
  return `IF _due <= _c.timer_dues[${kind}] THEN
        _c.timer_dues[${kind}] := _due;
        _c.timer_ids[${kind}] := 0;
      END IF;`;
}
