-- What happened between the snapshot prev and the caller's, as five fields:
--
--   lost|events|digest of roles~shared digest||rel:cols:key,key ...
--
-- A change with no keys is to all rows. Setting up a scan or an expression costs more
-- than running it, so whatever is seldom needed is behind one test. Roles are the
-- exception: they fire no event trigger, and nothing tells of a change but reading them.
CREATE OR REPLACE FUNCTION txcache.tick(prev pg_snapshot) RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off
SET lock_timeout = '250ms' -- a reader does without the feed rather than wait for a lock on the log
SET enable_sort = off -- so the log is read by its index, even if it was empty when this was planned
SET max_parallel_workers_per_gather = 0 -- a generic plan takes any range for a large part of the log
AS $$
DECLARE
  oldest xid8 := pg_snapshot_xmax(prev); -- no transaction below it has ended since
  until xid8 := pg_snapshot_xmax(pg_current_snapshot());
  listed xid8[]; -- open at prev and over by now, in order
  retained xid8[]; -- born and horizon
  lost bool;
  events xid[];
  roles int8;
  shared text;
  changes text[];
  answer text;
BEGIN
  IF pg_snapshot_xmin(prev) < oldest THEN
    listed := ARRAY(SELECT x FROM pg_snapshot_xip(prev) x WHERE pg_visible_in_snapshot(x, pg_current_snapshot()));
    oldest := coalesce(listed[1], oldest);
  END IF;

  SELECT
    ARRAY(SELECT ARRAY[born, horizon] FROM txcache.retention),
    ARRAY(SELECT xmin FROM pg_event_trigger WHERE {{.EventIsOn}}),
    hash_record_extended(ROW(
      ARRAY(SELECT hashnameextended(rolname, oid::int8 * 8 + (rolsuper::int * 4 + rolinherit::int * 2 + rolbypassrls::int)) FROM pg_roles),
      ARRAY(SELECT xmin FROM pg_auth_members),
      (SELECT xmin FROM pg_database WHERE datname = current_database())), 0),
    (SELECT relfilenode FROM pg_class WHERE oid = 'txcache.log'::regclass),
    -- The usual case is a few small writes to tables that the session plainly can read. Any other is NULL.
    ARRAY(
      SELECT CASE WHEN pg_visible_in_snapshot(xid, prev) THEN ''
        WHEN rel <> {{.LogEdited}} AND (keys IS NULL OR cardinality(keys) <= 64 AND (
          has_table_privilege(session_user, 'txcache.log'::regclass, 'SELECT')
          OR (SELECT {{template "plainly readable"}} FROM pg_class WHERE oid = rel)))
        THEN concat(rel, ':', cols, ':', array_to_string(keys, ',')) END
      FROM txcache.log WHERE xid >= oldest AND xid < until ORDER BY xid LIMIT 256)
  INTO retained, events, roles, shared, changes;

  IF (cardinality(retained) = 2 AND retained[1][2] <= oldest AND pg_snapshot_xmax(prev) <= until
    AND cardinality(changes) < 256 AND array_position(changes, NULL) IS NULL) IS NOT TRUE
  THEN
    IF cardinality(retained) = 2 THEN
      -- A horizon from the future was restored from another cluster, and means nothing here.
      lost := retained[1][2] <= until AND retained[1][2] > oldest;
    ELSE
      SELECT concat(shared, '/', life), short INTO shared, lost FROM txcache.reach(listed[1], oldest, until);
    END IF;
    IF NOT coalesce(lost, false) AND (cardinality(changes) = 256 OR array_position(changes, NULL) > 0) THEN
      changes := ARRAY[txcache.changes(listed, pg_snapshot_xmax(prev), until)];
      lost := ' ' || changes[1] LIKE '% {{.LogEdited}}:%';
    END IF;
    IF lost OR pg_snapshot_xmax(prev) > until THEN
      lost := true;
      changes := NULL;
    END IF;
  END IF;

  -- A TRUNCATE of the log since the snapshot shows only in its present file.
  answer := concat(lost IS TRUE, '|', cardinality(events) = 3 AND current_setting('event_triggers', true) IS DISTINCT FROM 'off', '|',
    roles, '~', shared, events, retained[1][1], '/', pg_relation_filenode('txcache.log'), '||', array_to_string(changes, ' '));
  RAISE SQLSTATE 'TXC00'; -- gives up the locks, which the caller's transaction would otherwise keep
EXCEPTION WHEN SQLSTATE 'TXC00' THEN
  RETURN answer;
END
$$;

-- A crash empties the log and removes the row of txcache.retention. Until a writer puts
-- that back, this stands in for it, as it does for the several rows that a restore can
-- leave. Straddler is the oldest transaction that was open at prev and is over by now.
CREATE OR REPLACE FUNCTION txcache.reach(straddler xid8, oldest xid8, until xid8, OUT life text, OUT short bool)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
  checkpoint record;
BEGIN
  SELECT array_agg(born ORDER BY born), bool_or(horizon <= until AND horizon > oldest)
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
  IF straddler IS NOT NULL AND current_setting('max_prepared_transactions') <> '0' THEN
    short := straddler::text::int8 < (split_part(checkpoint.next_xid, ':', 1)::int8 << 32) + split_part(checkpoint.next_xid, ':', 2)::int8
      OR (pg_control_recovery()).min_recovery_end_lsn <> '0/0';
  END IF;
END
$$;
