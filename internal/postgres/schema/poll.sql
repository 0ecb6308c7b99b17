{{- define "written" -}}
(SELECT rel, cols, keys FROM txcache.log WHERE xid >= since AND xid < until
      UNION ALL SELECT rel, cols, keys FROM txcache.log WHERE xid = ANY (listed)) written
{{- end -}}

-- Whether the session may see a table's key hashes, from which values can be
-- guessed: it must be able to read the log, or every row of the table.
CREATE OR REPLACE FUNCTION txcache.shows_keys(rel oid) RETURNS bool LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
  IF has_table_privilege(session_user, 'txcache.log'::regclass, 'SELECT') THEN
    RETURN true;
  END IF;
  PERFORM FROM pg_class WHERE oid = rel AND NOT relrowsecurity
    AND has_table_privilege(session_user, oid, 'SELECT') AND has_schema_privilege(session_user, relnamespace, 'USAGE');
  IF FOUND THEN
    RETURN true;
  END IF;
  RETURN EXISTS (
    SELECT FROM pg_class c, pg_roles r
    WHERE c.oid = rel
      AND pg_has_role(session_user, r.oid,
        CASE WHEN current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END)
      AND has_table_privilege(r.oid, c.oid, 'SELECT') AND has_schema_privilege(r.oid, relnamespace, 'USAGE')
      AND (NOT relrowsecurity OR rolsuper OR rolbypassrls
        OR NOT relforcerowsecurity AND pg_has_role(r.oid, relowner, 'USAGE')));
END
$$;

-- What happened between the snapshot prev and the caller's, as five fields:
--
--   lost|events|shared digest|rel:digest ...|rel:cols:key,key ...
--
-- A change with no keys is to all rows.
CREATE OR REPLACE FUNCTION txcache.poll(prev pg_snapshot, watch oid[], watch_all bool) RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off SET enable_bitmapscan = off
SET max_parallel_workers_per_gather = 0 -- a generic plan takes any range for a large part of the log
AS $$
DECLARE
  snap pg_snapshot := pg_current_snapshot();
  horizon xid8;
  finished xid8[] := '{}'; -- open at prev and over by now, in order
  lost bool := false;
  events bool;
  shared text;
  relations text;
  changes text;
  answer text;
BEGIN
  SELECT
    -- A horizon from the future was restored from another cluster, and means nothing here.
    (SELECT r.horizon FROM txcache.retention r WHERE r.horizon <= pg_snapshot_xmax(snap) ORDER BY 1 DESC LIMIT 1),
    {{.EventsOn}} AND current_setting('event_triggers', true) IS DISTINCT FROM 'off',
    hash_record_extended(ROW(
      ARRAY(SELECT hash_record_extended(ROW(oid, rolname, rolsuper, rolinherit, rolbypassrls), 0) FROM pg_roles),
      ARRAY(SELECT xmin FROM pg_auth_members),
      (SELECT xmin FROM pg_database WHERE datname = current_database()),
      ARRAY(SELECT xmin FROM pg_event_trigger),
      -- DETACH CONCURRENTLY takes effect before it fires an event trigger.
      ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhdetachpending),
      -- A crash empties the log and removes this row. Until a writer puts it back,
      -- any checkpoint may be the end of another recovery. With only the WAL feed
      -- no writer will, and it is the end of the stream that tells of a crash.
      coalesce(nullif(ARRAY(SELECT born FROM txcache.retention), '{}')::text,
        CASE WHEN to_regproc('txcache.wal_format') IS NULL
          OR EXISTS (SELECT FROM pg_proc WHERE proname ~ '^track_[0-9a-f]{20}$' AND pronamespace = 'txcache'::regnamespace)
        THEN (pg_control_checkpoint()).checkpoint_lsn::text END),
      (SELECT relfilenode FROM pg_class WHERE oid = 'txcache.log'::regclass)), 0)
  INTO horizon, events, shared;

  IF NOT events THEN
    shared := concat(shared, '/', txcache.catalog_digest(watch_all));
    IF watch <> '{}' THEN
      SELECT string_agg(concat(rel, ':', digest), ' ') INTO relations FROM txcache.relation_digests(watch);
    END IF;
  END IF;

  IF prev IS NOT NULL THEN
    IF pg_snapshot_xmin(prev) < pg_snapshot_xmax(prev) THEN
      finished := ARRAY(SELECT x FROM pg_snapshot_xip(prev) x WHERE pg_visible_in_snapshot(x, snap));
    END IF;
    lost := pg_snapshot_xmax(prev) > pg_snapshot_xmax(snap)
      OR coalesce(horizon > least(finished[1], pg_snapshot_xmax(prev)), false);
    IF NOT lost THEN
      changes := txcache.changes(finished, pg_snapshot_xmax(prev), pg_snapshot_xmax(snap));
    END IF;
  END IF;

  -- A TRUNCATE of the log since the snapshot shows only in its present file.
  answer := concat(lost, '|', events, '|', shared, '/', pg_relation_filenode('txcache.log'), '|', relations, '|', changes);
  RAISE SQLSTATE 'TXC00'; -- gives up the locks, which a pin would otherwise keep
EXCEPTION WHEN SQLSTATE 'TXC00' THEN
  RETURN answer;
END
$$;

-- The last field of poll: the writes of the listed transactions and of those in a range.
CREATE OR REPLACE FUNCTION txcache.changes(listed xid8[], since xid8, until xid8) RETURNS text
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off
AS $$
DECLARE
  t record;
  keyed oid[];
  answer text;
BEGIN
  FOR t IN
    SELECT rel, bit_or(cols) AS cols, bit_or(cols) FILTER (WHERE keys IS NULL) AS keyless, sum(cardinality(keys)) AS keys
    FROM {{template "written"}} GROUP BY rel
  LOOP
    IF t.keys <= {{.MaxPollKeys}} THEN
      IF txcache.shows_keys(t.rel) THEN
        keyed := keyed || t.rel;
        t.cols := coalesce(t.keyless, 0);
      END IF;
    END IF;
    answer := concat(answer, t.rel, ':', t.cols, ': ');
  END LOOP;
  IF keyed IS NULL THEN
    RETURN answer;
  END IF;
  RETURN answer || (
    SELECT string_agg(concat(rel, ':', cols, ':', array_to_string(keys, ',')), ' ')
    FROM {{template "written"}} WHERE rel = ANY (keyed) AND keys IS NOT NULL);
END
$$;

CREATE OR REPLACE FUNCTION txcache.log_size(OUT rows int8, OUT bytes int8)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$ SELECT count(*), pg_total_relation_size('txcache.log') FROM txcache.log $$;
