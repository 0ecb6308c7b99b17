-- What happened between the snapshot prev and the caller's, in the fields of poll
-- but with no digest of the catalog.
CREATE OR REPLACE FUNCTION txcache.tick(prev pg_snapshot) RETURNS text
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
  answer := concat(lost, '|', events, '|', shared, '/', pg_relation_filenode('txcache.log'), '||', changes);
  RAISE SQLSTATE 'TXC00'; -- gives up the locks, which a pin would otherwise keep
EXCEPTION WHEN SQLSTATE 'TXC00' THEN
  RETURN answer;
END
$$;
