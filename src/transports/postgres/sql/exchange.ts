// A worker's one round trip: it stores what the worker has settled, renews its lease and claims more.

import { admit, lowerTimerBound, pruneIdleKeys, releaseKeys } from "./admission.js";
import { insertLetters } from "./letters.js";
import { commitThenFlush, FIXED_PLANS, literal, LOCKS, READ_COMMITTED, routineBody } from "./part.js";

/** The SQLSTATE of a request that was rolled back because its dead letters could not be stored. */
export const LETTERS_REFUSED = "PR001";

/** A request that changes nothing else renews the lease only if less than this part of it is left. */
export const RENEW_BELOW = 0.85;

const PARAMETERS = [
  "_queue text",
  // The lease, the number of this request, and that of the last one that the worker knows to be applied.
  "_holder bigint",
  "_request bigint",
  "_previous bigint",
  "_lease_ms float8",
  // How many messages the worker holds before this request, and how many of those it still holds after it.
  "_holding integer",
  "_kept integer",
  "_limit integer",
  "_take_over boolean",
  // The messages that are done or dead, and the requests of whose claims nothing is left.
  "_finished bigint[]",
  "_closed bigint[]",
  // Retries and checkpoints. A checkpoint has a null delay. Null progress keeps what is stored.
  "_saved bigint[]",
  "_saved_requests bigint[]",
  "_saved_delays float8[]",
  "_saved_progress bytea[]",
  "_letters bytea",
  "_letter_hashes uuid[]",
  "_letter_starts integer[]",
  "_letter_id_sizes integer[]",
  "_letter_sizes integer[]",
];
const NAMES = PARAMETERS.map((parameter) => parameter.replace(/ .*/, ""));

/** The `ctid` of the message `id`. As a subquery it can only be a lookup, whatever the statistics say. */
const placeOf = (schema: string, id: string): string =>
  `(SELECT m.ctid FROM ${schema}.messages m WHERE m.queue = _queue AND m.id = ${id})`;

/**
 * A request whose reply was lost is sent again, and then only gets the same claims. If the stored request is
 * neither this one nor the previous one, the lease was taken over, or a failover lost commits.
 */
const checkLease = (schema: string): string => `
  SELECT c.ctid, c AS value, c.writer::xid = c.xmin AS native INTO _stored
  FROM ${schema}.cursors c WHERE c.queue = _queue ORDER BY c.version DESC LIMIT 1;
  IF FOUND THEN
    _c := _stored.value;
    IF _stored.native IS NOT TRUE THEN _c.writer := NULL; END IF;
  ELSE
    _c := ROW(_queue, 0, NULL, 0, '3:3:', NULL, NULL, NULL, 0, 0, 0, 0, '{infinity,infinity}', '{0,0}', 'infinity',
      '{}', '{}', '{}', '{}');
    _changed := true;
  END IF;
  _own := array_position(_c.holders, _holder);
  IF _c.requests[_own] = _request THEN
    _claimed := coalesce((SELECT c.ids FROM ${schema}.claims c WHERE c.holder = _holder AND c.request = _request), '{}');
    _reply := json_build_object('applied', true, 'claimed', _claimed, 'more', true);
    _changed := true;
    RETURN;
  ELSIF _c.requests[_own] <> _previous OR (_own IS NULL AND _holding > 0) THEN
    _reply := json_build_object('lost', true);
    RETURN;
  END IF;`;

const storeLetters = (schema: string): string => `
  IF _letter_hashes <> '{}' THEN
    BEGIN
      SET LOCAL lock_timeout = '500ms';
      ${insertLetters(schema, "''", "_queue", ...NAMES.filter((name) => name.startsWith("_letter")))};
      SET LOCAL lock_timeout = '5s';
    EXCEPTION WHEN OTHERS THEN
      RAISE EXCEPTION USING ERRCODE = '${LETTERS_REFUSED}', MESSAGE = SQLERRM;
    END;
  END IF;`;

/** A message that waits for a retry keeps its row in `keys`, and so holds its key. */
const storeRetries = (schema: string): string => `
  IF _saved <> '{}' THEN
    UPDATE ${schema}.messages m SET
      progress = CASE WHEN s.progress IS NULL THEN m.progress ELSE nullif(s.progress, '') END,
      interrupted = m.interrupted AND s.progress IS NULL,
      retry_at = CASE WHEN s.delay > 0 THEN _now + s.delay * interval '1 ms' END
    FROM (
      SELECT ${placeOf(schema, "s.id")} AS place, s.delay, s.progress
      FROM unnest(_saved, _saved_delays, _saved_progress) AS s (id, delay, progress)
      WHERE s.delay > 0 OR s.progress IS NOT NULL OFFSET 0
    ) s WHERE m.ctid = s.place;
    WITH retry AS MATERIALIZED (
      SELECT s.id, s.request, _now + s.delay * interval '1 ms' AS due
      FROM unnest(_saved, _saved_requests, _saved_delays) AS s (id, request, delay) WHERE s.delay IS NOT NULL
    ), added AS (
      INSERT INTO ${schema}.timers SELECT _queue, 1, due, id FROM retry
    ), unclaimed AS (
      UPDATE ${schema}.claims c SET ids = ARRAY(SELECT unnest(c.ids) EXCEPT SELECT unnest(r.ids))
      FROM (
        SELECT (SELECT c.ctid FROM ${schema}.claims c WHERE c.holder = _holder AND c.request = retry.request) AS place,
          array_agg(retry.id) AS ids
        FROM retry WHERE retry.request <> ALL (_closed) GROUP BY retry.request
      ) r WHERE c.ctid = r.place
    )
    SELECT min(due) INTO _due FROM retry;
    ${lowerTimerBound(1)}
  END IF;
  IF _closed <> '{}' THEN
    DELETE FROM ${schema}.claims WHERE ctid = ANY (ARRAY(
      SELECT (SELECT c.ctid FROM ${schema}.claims c WHERE c.holder = _holder AND c.request = closed)
      FROM unnest(_closed) AS closed
    ));
  END IF;`;

/**
 * A lease counts as expired only if it was so when this call began, not after it has waited for the lock:
 * its holder may be waiting too.
 */
const takeOver = (schema: string): string => `
  IF _take_over AND statement_timestamp() > ANY (_c.expiries) THEN
    FOR _at IN REVERSE cardinality(_c.holders) .. 1 LOOP
      CONTINUE WHEN _c.expiries[_at] >= statement_timestamp() OR _c.holders[_at] = _holder;
      IF _c.held[_at] > 0 THEN
        WITH removed AS (
          DELETE FROM ${schema}.claims c WHERE c.holder = _c.holders[_at] RETURNING c.ids
        ), held AS MATERIALIZED (
          SELECT h.id, ${placeOf(schema, "h.id")} AS place FROM removed, unnest(removed.ids) AS h (id)
        ), marked AS (
          UPDATE ${schema}.messages SET interrupted = true WHERE ctid = ANY (ARRAY(SELECT place FROM held))
        ), added AS (
          INSERT INTO ${schema}.timers SELECT _queue, 1, _now, id FROM held WHERE place IS NOT NULL
        )
        SELECT _taken_over + count(place), _missing || array_agg(id) FILTER (WHERE place IS NULL),
          CASE WHEN count(place) > 0 THEN _now END
        INTO _taken_over, _missing, _due FROM held;
        ${lowerTimerBound(1)}
      END IF;
      ${["holders", "requests", "held", "expiries"]
        .map((list) => `_c.${list} := _c.${list}[:_at - 1] || _c.${list}[_at + 1:];`)
        .join("\n      ")}
      _changed := true;
    END LOOP;
    _own := array_position(_c.holders, _holder);
  END IF;`;

/** A message that someone deleted by hand must not hold its key for ever. Only a scan can find that key. */
const finish = (schema: string): string => `
  _ids := NULL;
  _hashes := NULL;
  IF _finished <> '{}' THEN
    WITH removed AS (
      DELETE FROM ${schema}.messages
      WHERE ctid = ANY (ARRAY(SELECT ${placeOf(schema, "f.id")} FROM unnest(_finished) AS f (id)))
      RETURNING id, key_hash
    )
    SELECT array_agg(id) FILTER (WHERE key_hash IS NOT NULL), array_agg(key_hash) FILTER (WHERE key_hash IS NOT NULL),
      CASE WHEN count(*) < cardinality(_finished) THEN _missing || _finished ELSE _missing END
    INTO _ids, _hashes, _missing FROM removed;
  END IF;
  IF _missing <> '{}' THEN
    SELECT _ids || array_agg(k.id), _hashes || array_agg(k.hash) INTO _ids, _hashes FROM ${schema}.keys k
    WHERE k.queue = _queue AND (k.id IN (SELECT unnest(_missing) EXCEPT SELECT unnest(_ids))) IS TRUE;
  END IF;
  IF _ids IS NOT NULL THEN ${releaseKeys(schema)}
  END IF;`;

/** Claims due timers until `_claimed` has `size` messages. Retries and delays take turns to go first. */
const claimTimers = (schema: string, size: string): string => `
  IF _now >= ANY (_c.timer_dues) THEN
    FOREACH _kind IN ARRAY CASE WHEN _c.version % 4 < 2 THEN ARRAY[1, 2] ELSE ARRAY[2, 1] END LOOP
      _room := ${size} - cardinality(_claimed);
      CONTINUE WHEN _room <= 0 OR _c.timer_dues[_kind] > _now;
      WITH timer AS MATERIALIZED (
        SELECT t.*, row_number() OVER () <= _room AND t.due <= _now AS taken FROM (
          SELECT t.ctid AS place, t.due, t.id FROM ${schema}.timers t
          WHERE t.queue = _queue AND t.kind = _kind AND (t.due, t.id) >= (_c.timer_dues[_kind], _c.timer_ids[_kind])
          ORDER BY t.due, t.id LIMIT _room + 1
        ) t
      ), removed AS (
        DELETE FROM ${schema}.timers WHERE ctid = ANY (ARRAY(SELECT place FROM timer WHERE taken))
      )
      SELECT _claimed || array_agg(id) FILTER (WHERE taken), min(due) FILTER (WHERE NOT taken),
        array_agg(id) FILTER (WHERE NOT taken)
      INTO _claimed, _due, _ids FROM timer;
      _c.timer_dues[_kind] := coalesce(_due, 'infinity');
      _c.timer_ids[_kind] := coalesce(_ids[1], 0);
      _changed := true;
    END LOOP;
  END IF;`;

/**
 * Due timers go ahead of the backlog, but at first get only half of the claim, so that a flood of retries does
 * not hold up other messages. What can run but finds no room waits in `ready`.
 */
const claim = (schema: string): string => `
  ${claimTimers(schema, "(_limit + _c.version % 2) / 2")}
  _room := least(_limit - cardinality(_claimed), _c.ready_tail - _c.ready_head);
  IF _room > 0 THEN
    WITH removed AS (
      DELETE FROM ${schema}.ready r
      WHERE r.queue = _queue AND r.position > _c.ready_head AND r.position <= _c.ready_head + _room RETURNING r.id
    )
    SELECT _claimed || array_agg(id) INTO _claimed FROM removed;
    _c.ready_head := _c.ready_head + _room;
    _changed := true;
  END IF;
  IF cardinality(_claimed) + cardinality(_runnable) < _limit THEN ${admit(schema)}
  END IF;
  _room := _limit - cardinality(_claimed);
  _claimed := _claimed || _runnable[:_room];
  IF cardinality(_runnable) > _room THEN
    INSERT INTO ${schema}.ready
    SELECT _queue, _c.ready_tail + r.n, r.id FROM unnest(_runnable[_room + 1:]) WITH ORDINALITY AS r (id, n);
    _c.ready_tail := _c.ready_tail + cardinality(_runnable) - _room;
  END IF;
  ${claimTimers(schema, "_limit")}
  IF _claimed <> '{}' THEN
    INSERT INTO ${schema}.claims VALUES (_holder, _request, _claimed);
  END IF;`;

/** A request that changes nothing writes nothing, so an idle worker leaves no dead rows. */
const storeCursor = (schema: string): string => `
  _changed := _changed OR _claimed <> '{}'
    OR (_holding > 0 AND _c.expiries[_own] < _now + _lease_ms * interval '${RENEW_BELOW} ms');
  IF _changed THEN
    _own := coalesce(_own, cardinality(_c.holders) + 1);
    _c.holders[_own] := _holder;
    _c.requests[_own] := _request;
    _c.held[_own] := _kept + cardinality(_claimed);
    _c.expiries[_own] := clock_timestamp() + _lease_ms * interval '1 ms';
    _c.version := _c.version + 1;
    IF _c.writer IS NOT NULL THEN _c.writer := pg_current_xact_id(); END IF;
    DELETE FROM ${schema}.cursors WHERE ctid = _stored.ctid;
    INSERT INTO ${schema}.cursors SELECT (_c).*;
  END IF;`;

const applyRequest = (schema: string): string => `
CREATE FUNCTION ${schema}.apply_request(
  ${PARAMETERS.join(",\n  ")},
  OUT _reply json, OUT _claimed bigint[], OUT _changed boolean
) LANGUAGE plpgsql ${FIXED_PLANS} SET lock_timeout = '5s' AS ${routineBody(`
DECLARE
  _stored record;
  _c ${schema}.cursors;
  _now timestamptz;
  _own integer;
  _runnable bigint[] := '{}';
  _missing bigint[] := '{}';
  _taken_over integer := 0;
  _admitted_all boolean := false;
  _ids bigint[];
  _hashes bigint[];
  _due timestamptz;
  _kind integer;
  _room integer;
BEGIN
  _claimed := '{}';
  _changed := _finished <> '{}' OR _saved <> '{}';
  IF current_setting('transaction_read_only') = 'on' THEN
    RAISE EXCEPTION USING ERRCODE = 'read_only_sql_transaction', MESSAGE = 'the server is read-only';
  END IF;
  PERFORM pg_advisory_xact_lock(${LOCKS.queue}, hashtext(${literal(schema)} || _queue));
  _now := clock_timestamp();
  ${[checkLease, storeLetters, storeRetries, takeOver, finish, pruneIdleKeys, claim, storeCursor]
    .map((section) => section(schema))
    .join("\n")}

  _due := least(_c.timer_dues[1], _c.timer_dues[2], _now + interval '1 hour');
  _reply := json_build_object(
    'applied', _changed,
    'claimed', _claimed,
    'takenOver', _taken_over,
    'more', NOT _admitted_all,
    'left', _c.ready_tail > _c.ready_head OR _due <= _now,
    'dueInMs', date_part('epoch', _due - _now) * 1000,
    'drained', _admitted_all AND _c.ready_tail = _c.ready_head AND _due > _now AND _c.timer_dues[1] = 'infinity'
      AND 0 = ALL (_c.held));
END`)};`;

/**
 * The first of `_ids` that fit in 8 MB, and at least one, in hex. `parseMessages` takes them apart.
 * One value is much quicker for pg to parse than a row for each message.
 */
const readMessages = (schema: string): string => `
CREATE FUNCTION ${schema}.read_messages(_queue text, _ids bigint[]) RETURNS text
LANGUAGE plpgsql STABLE ${FIXED_PLANS} AS ${routineBody(`
BEGIN
  RETURN (
    SELECT encode(string_agg(
      int8send(m.id) || int4send(coalesce(octet_length(m.fields), -1)) || coalesce(
        int4send(coalesce(octet_length(m.progress), 0)) || int4send(coalesce(octet_length(m.body), -1))
          || timestamptz_send(m.sent_at) || boolsend(m.interrupted)
          || m.fields || coalesce(m.progress, '') || coalesce(m.body, ''),
        ''),
      ''), 'hex')
    FROM (
      SELECT wanted.id, m.*, sum(m.size) OVER (ROWS UNBOUNDED PRECEDING) - m.size AS bytes_before
      FROM unnest(_ids) AS wanted (id) LEFT JOIN LATERAL (
        SELECT m.sent_at, m.interrupted, m.fields, m.progress, m.body,
          octet_length(m.fields) + coalesce(octet_length(m.body), 0) AS size
        FROM ${schema}.messages m WHERE m.queue = _queue AND m.id = wanted.id LIMIT 1
      ) m ON true
    ) m WHERE coalesce(m.bytes_before, 0) < 8388608
  );
END`)};`;

/**
 * A procedure can commit before it answers. So the lock is never held while bodies are read or sent, and a
 * worker that is frozen or cut off cannot block the queue. `_unread` are earlier claims that did not fit a reply.
 */
const exchange = (schema: string): string => `
CREATE PROCEDURE ${schema}.exchange(
  ${PARAMETERS.join(",\n  ")},
  _unread bigint[], INOUT _reply json, INOUT _messages text
) LANGUAGE plpgsql AS ${routineBody(`
DECLARE
  _result record;
BEGIN
  ${READ_COMMITTED}
  _result := ${schema}.apply_request(${NAMES.join(", ")});
  _reply := _result._reply;
  IF _result._changed THEN
    ${commitThenFlush(schema)}
  ELSE
    COMMIT;
  END IF;
  IF _unread <> '{}' OR _result._claimed <> '{}' THEN
    ${READ_COMMITTED}
    _messages := ${schema}.read_messages(_queue, _unread || _result._claimed);
  END IF;
END`)};`;

export function exchangeRoutines(schema: string): string {
  return [applyRequest, readMessages, exchange].map((sql) => sql(schema)).join("\n");
}

/** Takes the parameters above, and then `_unread`. */
export function callExchange(schema: string): string {
  return `CALL ${schema}.exchange(${[...NAMES, "_unread"].map((_, at) => `$${at + 1}`).join()},NULL,NULL)`;
}
