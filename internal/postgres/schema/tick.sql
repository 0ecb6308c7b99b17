-- What happened between the snapshot prev and the caller's, as five fields:
--
--   lost|events|shared digest||rel:cols:key,key ...
--
-- A change with no keys is to all rows. Setting up a scan costs more than running it,
-- so whatever is seldom needed has a statement of its own.
CREATE OR REPLACE FUNCTION txcache.tick(prev pg_snapshot) RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off SET enable_bitmapscan = off
SET enable_seqscan = off -- the plan must outlast a log that was empty
SET max_parallel_workers_per_gather = 0 -- a generic plan takes any range for a large part of the log
AS $$
DECLARE
  since xid8 := pg_snapshot_xmax(prev);
  until xid8 := pg_snapshot_xmax(pg_current_snapshot());
  listed xid8[] := '{}'; -- open at prev and over by now, in order
  retained xid8[]; -- born and horizon
  lost bool;
  events xid[];
  shared text;
  changes text[];
  answer text;
BEGIN
  IF pg_snapshot_xmin(prev) < since THEN
    listed := ARRAY(SELECT x FROM pg_snapshot_xip(prev) x WHERE pg_visible_in_snapshot(x, pg_current_snapshot()));
  END IF;

  SELECT
    ARRAY(SELECT ARRAY[born, horizon] FROM txcache.retention),
    ARRAY(SELECT xmin FROM pg_event_trigger WHERE {{.EventIsOn}}),
    hash_record_extended(ROW(
      ARRAY(SELECT hash_record_extended(ROW(oid, rolname, rolsuper, rolinherit, rolbypassrls), 0) FROM pg_roles),
      ARRAY(SELECT xmin FROM pg_auth_members),
      (SELECT xmin FROM pg_database WHERE datname = current_database()),
      (SELECT relfilenode FROM pg_class WHERE oid = 'txcache.log'::regclass)), 0),
    -- The usual case is a few small writes to tables that the session plainly can read. Any other is NULL.
    ARRAY(
      SELECT CASE WHEN rel <> {{.LogEdited}} AND (keys IS NULL OR cardinality(keys) <= 64 AND (
        has_table_privilege(session_user, 'txcache.log'::regclass, 'SELECT')
        OR (SELECT {{template "plainly readable"}} FROM pg_class WHERE oid = rel)))
      THEN concat(rel, ':', cols, ':', array_to_string(keys, ',')) END
      FROM {{template "written"}} LIMIT 256)
  INTO retained, events, shared, changes;

  IF cardinality(retained) = 2 THEN
    -- A horizon from the future was restored from another cluster, and means nothing here.
    lost := since > until OR retained[1][2] <= until AND retained[1][2] > least(listed[1], since);
  ELSE
    SELECT concat(shared, '/', life), since > until OR short INTO shared, lost FROM txcache.reach(listed[1], since, until);
  END IF;
  IF lost IS NOT TRUE AND (cardinality(changes) = 256 OR array_position(changes, NULL) > 0) THEN
    changes := ARRAY[txcache.changes(listed, since, until)];
    lost := ' ' || changes[1] LIKE '% {{.LogEdited}}:%';
  END IF;

  -- A TRUNCATE of the log since the snapshot shows only in its present file.
  answer := concat(lost IS TRUE, '|', cardinality(events) = 3 AND current_setting('event_triggers', true) IS DISTINCT FROM 'off', '|',
    shared, events, retained[1][1], '/', pg_relation_filenode('txcache.log'), '||',
    CASE WHEN lost IS NOT TRUE THEN array_to_string(changes, ' ') END);
  RAISE SQLSTATE 'TXC00'; -- gives up the locks, which the caller's transaction would otherwise keep
EXCEPTION WHEN SQLSTATE 'TXC00' THEN
  RETURN answer;
END
$$;

-- A crash empties the log and removes the row of txcache.retention. Until a writer puts
-- that back, this stands in for it, as it does for the several rows that a restore can
-- leave. Oldest is the oldest transaction that was open at since and is over by now.
CREATE OR REPLACE FUNCTION txcache.reach(oldest xid8, since xid8, until xid8, OUT life text, OUT short bool)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
  checkpoint record;
BEGIN
  SELECT array_agg(born ORDER BY born), bool_or(horizon <= until AND horizon > least(oldest, since))
  INTO life, short FROM txcache.retention;
  IF life IS NOT NULL THEN
    RETURN;
  END IF;
  checkpoint := pg_control_checkpoint();
  -- Any checkpoint may be the end of another recovery. With only the WAL feed no
  -- writer will come, and it is the end of the stream that tells of a crash.
  IF to_regproc('txcache.wal_format') IS NULL OR EXISTS (
    SELECT FROM pg_proc p WHERE proname = 'track_replica' AND pronamespace = 'txcache'::regnamespace
      AND EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = p.oid))
  THEN
    life := checkpoint.checkpoint_lsn;
  END IF;
  -- A script that empties every table may have switched the guards off meanwhile.
  life := concat(life, ARRAY(SELECT xmin FROM pg_trigger WHERE tgrelid = 'txcache.log'::regclass));
  -- A prepared transaction outlives its log rows. It is older than the last checkpoint,
  -- unless this is a promoted standby that has yet to make one.
  IF oldest IS NOT NULL AND current_setting('max_prepared_transactions') <> '0' THEN
    short := oldest::text::int8 < (split_part(checkpoint.next_xid, ':', 1)::int8 << 32) + split_part(checkpoint.next_xid, ':', 2)::int8
      OR (pg_control_recovery()).min_recovery_end_lsn <> '0/0';
  END IF;
END
$$;
