-- Writers call trim after about one log row in 85; each call is a tick.
-- It never waits for another writer and never fails one, at any isolation level:
--
--  1. One transaction trims at a time, and only if its snapshot sees the last
--     one that did. So no row that it changes has changed since its snapshot.
--  2. It reads one short index range, far from where writers insert, and deletes
--     each row as it reads it. So its predicate locks cover no insert.
--  3. It uses setval, never nextval, which would change the writer's lastval().
--  4. Whatever else gets in its way, such as a lock or an extension, it gives up.
CREATE OR REPLACE FUNCTION txcache.trim() RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET lock_timeout = '10ms'
AS $$
BEGIN
  PERFORM txcache.sweep();
EXCEPTION WHEN OTHERS THEN
  RAISE LOG 'txcache: the log was not trimmed: %', SQLERRM;
END
$$;

-- The work of txcache.trim. Each UPDATE and DELETE has a WHERE, which pg-safeupdate demands.
CREATE OR REPLACE FUNCTION txcache.sweep() RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET enable_material = off
SET enable_hashjoin = off SET enable_mergejoin = off
SET enable_indexscan = on SET enable_tidscan = on SET enable_nestloop = on
AS $$
DECLARE
  tick int8 := setval('txcache.ticks', coalesce(pg_sequence_last_value('txcache.ticks'), 0) + 1);
  me xid8 := pg_current_xact_id();
  previous xid8;
  snap pg_snapshot;
  was txcache.retention;
  r txcache.retention;
  behind bool;
  batch int;
  deleted int;
  reached xid8;
BEGIN
  IF NOT pg_try_advisory_xact_lock({{.LockClass}}, 2) THEN
    RETURN;
  END IF;
  previous := coalesce(pg_sequence_last_value('txcache.trimmer'), 1)::text::xid8;
  snap := pg_current_snapshot();
  IF previous <> me AND NOT pg_visible_in_snapshot(previous, snap) THEN
    BEGIN
      PERFORM pg_xact_status(previous);
      RETURN;
    EXCEPTION WHEN invalid_parameter_value THEN
      NULL; -- no such transaction yet: the number came from another cluster
    END;
  END IF;
  PERFORM setval('txcache.trimmer', me::text::int8);

  SELECT * INTO was FROM txcache.retention ORDER BY greatest(born, mark, cap) DESC LIMIT 1;
  IF NOT FOUND OR greatest(was.born, was.mark, was.cap) > greatest(me, pg_snapshot_xmax(snap)) THEN
    -- After a crash, or a restore from a cluster whose xids were higher.
    DELETE FROM txcache.log WHERE xid > greatest(me, pg_snapshot_xmax(pg_current_snapshot()));
    DELETE FROM txcache.retention WHERE born IS NOT NULL;
    -- A transaction that was prepared before the crash may yet commit, without its rows.
    INSERT INTO txcache.retention (horizon, mark_tick, cap_tick) VALUES (me, tick, tick);
    RETURN;
  END IF;

  r := was;
  -- By age: a generation is about 5,000 rows and a minute, and waits for open writers.
  IF abs(tick - r.mark_tick) >= 60 AND clock_timestamp() NOT BETWEEN r.mark_time AND r.mark_time + interval '1 min' THEN
    r.horizon := greatest(r.horizon, r.mark);
    r.mark := pg_snapshot_xmin(snap);
    r.mark_tick := tick;
    r.mark_time := clock_timestamp();
  END IF;
  -- By size: a generation is about 130,000 rows, and waits for nothing.
  IF abs(tick - r.cap_tick) >= 1500 THEN
    r.horizon := greatest(r.horizon, r.cap);
    r.cap := pg_snapshot_xmax(snap);
    r.cap_tick := tick;
  END IF;
  IF r.straggler < pg_snapshot_xmin(snap) THEN
    r.swept := least(r.swept, r.straggler);
    r.straggler := NULL;
  END IF;

  IF r.swept < r.horizon THEN
    IF was.swept >= was.horizon THEN
      r.sweep_tick := tick;
    END IF;
    behind := abs(tick - r.sweep_tick) > 500;
    -- Many batches in one transaction would merge into a predicate lock on the whole log,
    -- and each takes a subtransaction ID, of which a session can hold 64 cheaply.
    IF behind OR previous <> me THEN
      batch := CASE WHEN behind THEN 10000 ELSE 500 END;
      WITH gone AS (
        DELETE FROM txcache.log l
        USING (SELECT ctid FROM txcache.log WHERE xid >= r.swept AND xid < r.horizon ORDER BY xid LIMIT batch) due
        WHERE l.ctid = due.ctid RETURNING l.xid
      )
      SELECT count(*), max(xid::text::int8)::text::xid8 INTO deleted, reached FROM gone;
      r.swept := CASE WHEN deleted < batch THEN r.horizon ELSE reached END;
      IF pg_snapshot_xmin(snap) < r.swept THEN
        r.straggler := least(r.straggler, pg_snapshot_xmin(snap));
      END IF;
    END IF;
  END IF;

  IF r IS DISTINCT FROM was THEN
    UPDATE txcache.retention SET horizon = greatest(horizon, r.horizon), swept = r.swept, straggler = r.straggler,
      sweep_tick = r.sweep_tick, mark = r.mark, mark_tick = r.mark_tick, mark_time = r.mark_time,
      cap = r.cap, cap_tick = r.cap_tick
    WHERE born IS NOT NULL;
  END IF;
END
$$;
