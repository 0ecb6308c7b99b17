CREATE TABLE public.items (id int PRIMARY KEY, name text, price numeric);
-- The txcache feed, format 1. Stop at the first error; after a lock timeout, run it again.
SET search_path = pg_catalog, pg_temp;
SET lock_timeout = '50ms';

-- The schema and its tables. Once they exist, this locks none of them.
DO $$
DECLARE
  home pg_namespace;
  installed int;
  stray record;
BEGIN
  SELECT * INTO home FROM pg_namespace WHERE nspname = 'txcache';
  IF FOUND THEN
    SELECT substring(prosrc FROM '^SELECT (\d+) -- txcache ')::int INTO installed
    FROM pg_proc WHERE pronamespace = home.oid AND proname = 'format';
    IF installed IS DISTINCT FROM 1 THEN
      RAISE 'txcache: schema txcache does not hold format 1 of the feed';
    ELSIF pg_get_userbyid(home.nspowner) <> current_user THEN
      RAISE 'txcache: run this as %, who owns schema txcache', home.nspowner::regrole;
    END IF;
  ELSE
    CREATE SCHEMA txcache;
    COMMENT ON SCHEMA txcache IS 'The change feed of txcache. Remove it with: txcache uninstall';
  END IF;

  CREATE OR REPLACE FUNCTION txcache.format() RETURNS int LANGUAGE sql IMMUTABLE
  AS 'SELECT 1 -- txcache 8832b79c51ad339d24b5';

  IF to_regclass('txcache.log') IS NULL THEN
    CREATE UNLOGGED TABLE txcache.log (
      xid xid8 NOT NULL, -- the writer
      rel oid NOT NULL, -- the table, or 0 for a schema change
      cols int8 NOT NULL, -- a bit for each changed column
      keys int4[] -- hashes of the rows' keys, or NULL for all rows
    ) WITH (
      autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000,
      autovacuum_vacuum_cost_delay = 0,
      -- Truncation would lock writers out, and each ANALYZE would make them replan.
      vacuum_truncate = off, toast.vacuum_truncate = off,
      autovacuum_analyze_threshold = 2000000000
    );
    ALTER TABLE txcache.log ALTER keys SET STORAGE EXTERNAL;
    CREATE INDEX log_xid ON txcache.log (xid);
    -- Default privileges must not show the keys to anyone.
    FOR stray IN
      SELECT DISTINCT grantee FROM pg_class, aclexplode(relacl)
      WHERE oid = 'txcache.log'::regclass AND grantee <> relowner
    LOOP
      EXECUTE format('REVOKE ALL ON txcache.log FROM %s',
        CASE stray.grantee WHEN 0 THEN 'PUBLIC' ELSE stray.grantee::regrole::text END);
    END LOOP;
  END IF;

  -- One row, which a crash removes together with the log. See txcache.trim.
  IF to_regclass('txcache.retention') IS NULL THEN
    CREATE UNLOGGED TABLE txcache.retention (
      born xid8 NOT NULL DEFAULT pg_current_xact_id(),
      horizon xid8 NOT NULL DEFAULT '0', -- log rows below it may be gone
      swept xid8 NOT NULL DEFAULT '0', -- log rows below it are gone,
      straggler xid8, -- except those from here on that were uncommitted then
      sweep_tick int8 NOT NULL DEFAULT 0, -- when swept fell behind horizon
      mark xid8 NOT NULL DEFAULT '0', -- the next horizon by age
      mark_tick int8 NOT NULL DEFAULT 0,
      mark_time timestamptz NOT NULL DEFAULT clock_timestamp(),
      cap xid8 NOT NULL DEFAULT '0', -- the next horizon by size
      cap_tick int8 NOT NULL DEFAULT 0
    ) WITH (vacuum_truncate = off);
    INSERT INTO txcache.retention DEFAULT VALUES;
  END IF;

  -- Sequences serve as variables that are outside any transaction.
  IF to_regclass('txcache.ticks') IS NULL THEN
    CREATE SEQUENCE txcache.ticks;
  END IF;
  IF to_regclass('txcache.trimmer') IS NULL THEN
    CREATE SEQUENCE txcache.trimmer;
  END IF;
END
$$;

-- Writers call trim after about one log row in 85; each call is a tick.
-- It never waits for another writer and never fails one, at any isolation level:
--
--  1. One transaction trims at a time, and only if its snapshot sees the last
--     one that did. So no row that it changes has changed since its snapshot.
--  2. It reads one short index range, far from where writers insert, and deletes
--     each row as it reads it. So its predicate locks cover no insert.
--  3. It uses setval, never nextval, which would change the writer's lastval().
CREATE OR REPLACE FUNCTION txcache.trim() RETURNS void LANGUAGE plpgsql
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
  IF NOT pg_try_advisory_xact_lock(1954046817, 2) THEN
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
    DELETE FROM txcache.retention;
    INSERT INTO txcache.retention (mark_tick, cap_tick) VALUES (tick, tick);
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
    -- Many batches in one transaction would merge into a predicate lock on the whole log.
    IF behind OR previous <> me OR current_setting('transaction_isolation') <> 'serializable' THEN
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
      cap = r.cap, cap_tick = r.cap_tick;
  END IF;
END
$$;

-- Logical replication fires row triggers only. This one logs the table tag,
-- once for each run of rows of one table.
CREATE OR REPLACE FUNCTION txcache.track_replica() RETURNS trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
  run text := concat(pg_current_xact_id(), ' ', TG_RELID);
BEGIN
  IF current_setting('txcache.replicated', true) IS DISTINCT FROM run THEN
    run := set_config('txcache.replicated', run, true);
    INSERT INTO txcache.log VALUES (pg_current_xact_id(), TG_RELID, -1, NULL);
    IF get_byte(timestamptz_send(clock_timestamp()), 7) < 3 THEN
      PERFORM txcache.trim();
    END IF;
  END IF;
  RETURN NULL;
END
$$;

-- A digest of each relation's definition. It takes the catalogs by row version and
-- not by content, so that a trigger or a policy that was off for a while shows.
CREATE OR REPLACE FUNCTION txcache.relation_digests(rels oid[]) RETURNS TABLE (rel oid, digest int8)
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off
AS $$
BEGIN
  RETURN QUERY
  SELECT w, coalesce((
    SELECT hash_record_extended(ROW(
      c.oid, c.xmin,
      ARRAY(SELECT xmin FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum),
      ARRAY(SELECT xmin FROM pg_trigger WHERE tgrelid = c.oid ORDER BY tgname),
      -- A flag that is off proves that there is no row, or none that has an effect.
      CASE WHEN relrowsecurity THEN ARRAY(SELECT xmin FROM pg_policy WHERE polrelid = c.oid ORDER BY polname) END,
      CASE WHEN relhasrules THEN
        nullif(ARRAY(SELECT xmin FROM pg_rewrite WHERE ev_class = c.oid ORDER BY rulename), '{}') END,
      CASE WHEN relhassubclass THEN
        (SELECT bit_xor(hash_record_extended(ROW(inhrelid, xmin), 0)) FROM pg_inherits WHERE inhparent = c.oid) END,
      ARRAY(SELECT xmin FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno),
      (SELECT bit_xor(hash_record_extended(ROW(indexrelid, xmin), 0)) FROM pg_index WHERE indrelid = c.oid AND indisunique),
      ARRAY(SELECT s.relnamespace FROM pg_class s WHERE s.relname = c.relname AND s.relpersistence <> 't' ORDER BY 1)
    ), 0)
    FROM pg_class c WHERE c.oid = w), 0)
  FROM unnest(rels) w;
END
$$;

-- A digest of what a query can depend on besides relations, and with every_relation
-- of those too. Objects that users made have OIDs from 16384.
CREATE OR REPLACE FUNCTION txcache.catalog_digest(every_relation bool) RETURNS text
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off
AS $$
DECLARE
  objects int8;
  relations int8;
  rels oid[];
  temporary oid[] := ARRAY(SELECT oid FROM pg_namespace WHERE nspname >= 'pg_t' AND nspname < 'pg_u');
  -- The types that a statement of their own made. This reads one row for each
  -- table, where pg_type and pg_class have six.
  types oid[] := ARRAY(
    SELECT objid FROM pg_depend
    WHERE refclassid = 'pg_namespace'::regclass
      AND refobjid = ANY (ARRAY(SELECT oid FROM pg_namespace WHERE oid <> ALL (temporary) AND nspname <> 'information_schema'))
      AND classid::int8 = 'pg_type'::regclass::int8);
BEGIN
  SELECT bit_xor(hash_record_extended(ROW(id, version), 0)) INTO objects FROM (
    SELECT oid, xmin, oid FROM pg_namespace
    UNION ALL SELECT oid, xmin, pronamespace FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, oprnamespace FROM pg_operator WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, opcnamespace FROM pg_opclass WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, 0 FROM pg_cast WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, typnamespace FROM pg_type WHERE oid = ANY (types)
    UNION ALL SELECT e.oid, e.xmin, (SELECT typnamespace FROM pg_type t WHERE t.oid = enumtypid) FROM pg_enum e
    UNION ALL SELECT oid, xmin, connamespace FROM pg_constraint WHERE contypid >= 16384
    UNION ALL SELECT oid, xmin, collnamespace FROM pg_collation WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, cfgnamespace FROM pg_ts_config WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, dictnamespace FROM pg_ts_dict WHERE oid >= 16384
    UNION ALL SELECT hashint8(mapcfg::int8 << 24 | maptokentype << 12 | mapseqno)::oid, xmin, 0
      FROM pg_ts_config_map WHERE mapcfg >= 16384
  ) o (id, version, home)
  WHERE home <> ALL (temporary);

  rels := ARRAY(SELECT typrelid FROM pg_type WHERE oid = ANY (types) AND typrelid <> 0);
  IF every_relation THEN
    rels := rels || ARRAY(
      SELECT oid FROM pg_class
      WHERE oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND relnamespace <> ALL (temporary));
  END IF;
  IF rels <> '{}' THEN
    SELECT bit_xor(digest) INTO relations FROM txcache.relation_digests(rels);
  END IF;
  RETURN concat(objects, '/', relations);
END
$$;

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
    (SELECT pg_catalog.count(*) = 2 FROM pg_catalog.pg_event_trigger
      WHERE evtname = ANY ('{txcache_ddl,txcache_drop}') AND evtenabled = 'A' AND evttags IS NULL) AND current_setting('event_triggers', true) IS DISTINCT FROM 'off',
    hash_record_extended(ROW(
      ARRAY(SELECT hash_record_extended(ROW(oid, rolname, rolsuper, rolinherit, rolbypassrls), 0) FROM pg_roles),
      ARRAY(SELECT xmin FROM pg_auth_members),
      (SELECT xmin FROM pg_database WHERE datname = current_database()),
      ARRAY(SELECT xmin FROM pg_event_trigger),
      -- DETACH CONCURRENTLY takes effect before it fires an event trigger.
      ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhdetachpending),
      -- A crash empties the log and removes this row. Until a writer puts it back,
      -- any checkpoint may be the end of another recovery.
      coalesce(nullif(ARRAY(SELECT born FROM txcache.retention), '{}')::text, (pg_control_checkpoint()).checkpoint_lsn::text),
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
    FROM (SELECT rel, cols, keys FROM txcache.log WHERE xid >= since AND xid < until
      UNION ALL SELECT rel, cols, keys FROM txcache.log WHERE xid = ANY (listed)) written GROUP BY rel
  LOOP
    IF t.keys <= 16384 THEN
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
    FROM (SELECT rel, cols, keys FROM txcache.log WHERE xid >= since AND xid < until
      UNION ALL SELECT rel, cols, keys FROM txcache.log WHERE xid = ANY (listed)) written WHERE rel = ANY (keyed) AND keys IS NOT NULL);
END
$$;

CREATE OR REPLACE FUNCTION txcache.log_size(OUT rows int8, OUT bytes int8)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$ SELECT count(*), pg_total_relation_size('txcache.log') FROM txcache.log $$;

-- Logs a schema change, unless the command cannot alter any cached result.
CREATE OR REPLACE FUNCTION txcache.track_ddl() RETURNS event_trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
  blocked record;
BEGIN
  IF TG_TAG IN ('COMMENT', 'REFRESH MATERIALIZED VIEW', 'REINDEX', 'CREATE STATISTICS', 'ALTER STATISTICS', 'DROP STATISTICS')
    OR to_regclass('txcache.log') IS NULL
  THEN
    RETURN;
  END IF;
  BEGIN
    IF TG_EVENT = 'sql_drop' THEN
      PERFORM FROM pg_event_trigger_dropped_objects()
      WHERE (original OR normal) AND NOT is_temporary
        AND (object_type = 'schema' OR address_names[1] IS NULL OR address_names[1] !~ '^pg_temp(_|$|\.)');
    ELSE
      PERFORM FROM pg_event_trigger_ddl_commands() c
      WHERE schema_name IS DISTINCT FROM 'pg_temp'
        AND NOT (command_tag = 'CREATE INDEX' AND EXISTS (SELECT FROM pg_index WHERE indexrelid = c.objid AND NOT indisunique));
    END IF;
    IF NOT FOUND AND TG_TAG <> 'DROP OWNED' THEN -- which lists none of the rights that it revokes
      RETURN;
    END IF;
  EXCEPTION WHEN OTHERS THEN
    NULL; -- a command that the server cannot describe counts as a change
  END;
  INSERT INTO txcache.log VALUES (pg_current_xact_id(), 0, -1, NULL);

  -- PostgreSQL rejects writes that reach a foreign child through a table with
  -- transition tables. A parent that gains such a child stops being tracked.
  IF TG_EVENT = 'ddl_command_end' AND TG_TAG IN ('CREATE FOREIGN TABLE', 'ALTER FOREIGN TABLE', 'ALTER TABLE') THEN
    FOR blocked IN
      WITH RECURSIVE above (rel) AS (
        SELECT ftrelid FROM pg_foreign_table
        UNION SELECT inhparent FROM pg_inherits JOIN above ON inhrelid = rel
      )
      SELECT tgname, tgrelid FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
      WHERE tgrelid = ANY (ARRAY(SELECT rel FROM above)) AND pronamespace = 'txcache'::regnamespace
        AND coalesce(tgoldtable, tgnewtable) IS NOT NULL
    LOOP
      EXECUTE format('DROP TRIGGER %I ON %s', blocked.tgname, blocked.tgrelid::regclass);
    END LOOP;
  END IF;

  IF get_byte(timestamptz_send(clock_timestamp()), 7) < 3 THEN
    BEGIN
      PERFORM txcache.trim();
    EXCEPTION WHEN OTHERS THEN
      NULL; -- the command may have been one that takes the feed apart
    END;
  END IF;
END
$$;

DO $$
BEGIN
  IF NOT (SELECT pg_catalog.count(*) = 2 FROM pg_catalog.pg_event_trigger
      WHERE evtname = ANY ('{txcache_ddl,txcache_drop}') AND evtenabled = 'A' AND evttags IS NULL) THEN
    DROP EVENT TRIGGER IF EXISTS txcache_ddl;
    DROP EVENT TRIGGER IF EXISTS txcache_drop;
    CREATE EVENT TRIGGER txcache_ddl ON ddl_command_end EXECUTE FUNCTION txcache.track_ddl();
    CREATE EVENT TRIGGER txcache_drop ON sql_drop EXECUTE FUNCTION txcache.track_ddl();
    ALTER EVENT TRIGGER txcache_ddl ENABLE ALWAYS;
    ALTER EVENT TRIGGER txcache_drop ENABLE ALWAYS;
  END IF;
EXCEPTION WHEN insufficient_privilege THEN
  NULL; -- readers watch the catalog instead
END
$$;

-- Anyone may poll. Only the owner may write, whatever default privileges say.
DO $$
DECLARE
  statement text;
BEGIN
  FOR statement IN
    SELECT format('REVOKE %s ON %s FROM %s CASCADE', privilege_type, object,
      CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM (
      SELECT 'SCHEMA txcache', nspowner, nspacl, 'USAGE' FROM pg_namespace WHERE nspname = 'txcache'
      UNION ALL
      SELECT oid::regclass::text, relowner, relacl, 'SELECT' FROM pg_class
      WHERE relnamespace = 'txcache'::regnamespace AND relname = ANY ('{log,retention,ticks,trimmer}')
    ) o (object, owner, acl, allowed), aclexplode(acl)
    WHERE grantee <> owner AND privilege_type <> allowed
    UNION ALL
    SELECT format(CASE WHEN proname IN ('trim', 'changes') OR starts_with(proname, 'track_')
      THEN 'REVOKE ALL ON FUNCTION %s FROM PUBLIC' ELSE 'GRANT EXECUTE ON FUNCTION %s TO PUBLIC' END, oid::regprocedure)
    FROM pg_proc WHERE pronamespace = 'txcache'::regnamespace AND proname = ANY ('{format,trim,track_replica,relation_digests,catalog_digest,shows_keys,poll,changes,log_size,track_ddl}')
  LOOP
    EXECUTE statement;
  END LOOP;
  GRANT USAGE ON SCHEMA txcache TO PUBLIC;
  -- For pg_dump. These tell nothing about any row.
  GRANT SELECT ON txcache.retention, txcache.ticks, txcache.trimmer TO PUBLIC;
END
$$;

DO $table$
BEGIN
CREATE OR REPLACE FUNCTION txcache.track_fcec8fcf2f60636bbc02() RETURNS trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $body$
#variable_conflict use_column
DECLARE
  total int8;
  cols int8; -- NULL for all
  keys int4[]; -- NULL for all rows
BEGIN
  IF TG_OP = 'UPDATE' THEN
    -- The two counts differ if a row was lost on its way to another partition.
    PERFORM FROM txcache_old LIMIT 10000 + 1;
    GET DIAGNOSTICS total = ROW_COUNT;
    IF total = 1 THEN
      BEGIN
        SELECT (1::int8 << 63)
          | CASE WHEN o.c0 IS DISTINCT FROM n.c0 THEN 2 ELSE 0::int8 END
          | CASE WHEN pg_column_size(n.c1) > 65536 OR o.c1 IS DISTINCT FROM n.c1 COLLATE "C" THEN 4 ELSE 0::int8 END
          | CASE WHEN pg_column_size(n.c2) > 65536 OR NOT record_image_eq(ROW(o.c2), ROW(n.c2)) THEN 8 ELSE 0::int8 END, ARRAY[hashtext(concat('id=', o.c0) COLLATE "C")]
        INTO STRICT cols, keys
        FROM (SELECT "id", "name", "price" FROM txcache_old) o (c0, c1, c2),
          (SELECT "id", "name", "price" FROM txcache_new) n (c0, c1, c2)
        WHERE true
          OR array_eq(ARRAY[o.c0], NULL::int4[])
          OR array_eq(ARRAY[o.c1], NULL::text[]);
        IF cols = (1::int8 << 63) OR cols & 2::int8 <> 0 THEN
          IF cols = (1::int8 << 63) THEN
            PERFORM FROM (SELECT ROW(txcache_old.*) FROM txcache_old) o (image), (SELECT ROW(txcache_new.*) FROM txcache_new) n (image)
            WHERE record_image_eq(o.image, n.image);
            IF FOUND THEN
              RETURN NULL;
            END IF;
          END IF;
          keys := keys || (SELECT ARRAY[hashtext(concat('id=', "id") COLLATE "C")] FROM txcache_new);
        END IF;
      EXCEPTION WHEN OTHERS THEN
        cols := NULL;
        keys := NULL;
      END;
    END IF;
    IF cols IS NOT NULL THEN
      NULL;
    ELSIF total = 0 THEN
      PERFORM FROM txcache_new LIMIT 1;
      IF NOT FOUND THEN
        RETURN NULL;
      END IF;
    ELSIF total <= 10000 THEN
      BEGIN
        IF (SELECT sum(coalesce(pg_column_size("name"), 0) + coalesce(pg_column_size("price"), 0)) FROM txcache_old) + (SELECT sum(coalesce(pg_column_size("name"), 0) + coalesce(pg_column_size("price"), 0)) FROM txcache_new) > 33554432 THEN
          RAISE program_limit_exceeded;
        END IF;
        -- Any pairing of old and new rows is sound. The limit only keeps the
        -- planner's guess at the join too low for JIT compilation.
        WITH pair AS MATERIALIZED (
          SELECT CASE WHEN o.i IS NULL OR n.i IS NULL THEN -1
            WHEN record_image_eq(o.image, n.image) THEN 0
            ELSE (1::int8 << 63)
          | CASE WHEN NOT record_image_eq(ROW(o.c0), ROW(n.c0)) THEN 2 ELSE 0::int8 END
          | CASE WHEN NOT record_image_eq(ROW(o.c1), ROW(n.c1)) THEN 4 ELSE 0::int8 END
          | CASE WHEN NOT record_image_eq(ROW(o.c2), ROW(n.c2)) THEN 8 ELSE 0::int8 END END AS changed,
            CASE WHEN total <= 500 THEN ARRAY[hashtext(concat('id=', o.c0) COLLATE "C"),
              hashtext(concat('id=', n.c0) COLLATE "C")] END AS hashes
          FROM (SELECT row_number() OVER (), ROW(txcache_old.*), "id", "name", "price" FROM txcache_old) o (i, image, c0, c1, c2)
          FULL JOIN (SELECT row_number() OVER (), ROW(txcache_new.*), "id", "name", "price" FROM txcache_new) n (i, image, c0, c1, c2)
            ON o.i = n.i
          LIMIT 10000 + 1
        )
        SELECT bit_or(changed), CASE WHEN count(*) <= 500 THEN ARRAY(SELECT DISTINCT unnest(hashes) FROM pair WHERE changed <> 0) END
        INTO cols, keys FROM pair;
        IF cols = 0 THEN
          RETURN NULL;
        ELSIF cardinality(keys) > 2000 THEN
          keys := NULL;
        END IF;
      EXCEPTION WHEN OTHERS THEN
        cols := NULL;
        keys := NULL;
      END;
    END IF;
  ELSIF TG_OP = 'INSERT' THEN
    BEGIN
      keys := ARRAY(SELECT ARRAY[hashtext(concat('id=', "id") COLLATE "C")] FROM txcache_new LIMIT 500 + 1);
      total := array_length(keys, 1);
    EXCEPTION WHEN OTHERS THEN
      total := 1;
    END;
    IF total IS NULL THEN
      RETURN NULL;
    ELSIF total > 1 THEN
      keys := ARRAY(SELECT DISTINCT unnest(keys));
      IF total > 500 OR cardinality(keys) > 2000 THEN
        keys := NULL;
      END IF;
    END IF;
  ELSIF TG_OP = 'DELETE' THEN
    BEGIN
      keys := ARRAY(SELECT ARRAY[hashtext(concat('id=', "id") COLLATE "C")] FROM txcache_old LIMIT 500 + 1);
      total := array_length(keys, 1);
    EXCEPTION WHEN OTHERS THEN
      total := 1;
    END;
    IF total IS NULL THEN
      RETURN NULL;
    ELSIF total > 1 THEN
      keys := ARRAY(SELECT DISTINCT unnest(keys));
      IF total > 500 OR cardinality(keys) > 2000 THEN
        keys := NULL;
      END IF;
    END IF;
  END IF;
  INSERT INTO txcache.log VALUES (pg_current_xact_id(), TG_RELID, coalesce(cols, -1), keys);
  IF get_byte(timestamptz_send(clock_timestamp()), 7) < 3 THEN
    PERFORM txcache.trim();
  END IF;
  RETURN NULL;
END
$body$;
REVOKE ALL ON FUNCTION txcache.track_fcec8fcf2f60636bbc02() FROM PUBLIC;
CREATE OR REPLACE TRIGGER txcache_insert AFTER INSERT ON public.items
  REFERENCING NEW TABLE txcache_new EXECUTE FUNCTION txcache.track_fcec8fcf2f60636bbc02();
CREATE OR REPLACE TRIGGER txcache_delete AFTER DELETE ON public.items
  REFERENCING OLD TABLE txcache_old EXECUTE FUNCTION txcache.track_fcec8fcf2f60636bbc02();
CREATE OR REPLACE TRIGGER txcache_update AFTER UPDATE ON public.items
  REFERENCING OLD TABLE txcache_old NEW TABLE txcache_new EXECUTE FUNCTION txcache.track_fcec8fcf2f60636bbc02('{"format":1,"columns":["id","name","price"],"keys":[["id"]]}');
CREATE OR REPLACE TRIGGER txcache_truncate AFTER TRUNCATE ON public.items
  EXECUTE FUNCTION txcache.track_fcec8fcf2f60636bbc02();
CREATE OR REPLACE TRIGGER txcache_replica AFTER INSERT OR UPDATE OR DELETE ON public.items
  FOR EACH ROW EXECUTE FUNCTION txcache.track_replica();
ALTER TABLE ONLY public.items
  ENABLE ALWAYS TRIGGER txcache_insert,
  ENABLE ALWAYS TRIGGER txcache_delete,
  ENABLE ALWAYS TRIGGER txcache_update,
  ENABLE ALWAYS TRIGGER txcache_truncate,
  ENABLE REPLICA TRIGGER txcache_replica;
END
$table$;

RESET lock_timeout;
RESET search_path;
