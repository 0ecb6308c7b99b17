{{- /* The part of txcache.track_command that keeps tables tracked through a migration. */ -}}
{{- define "follow" -}}
IF TG_EVENT = 'sql_drop' THEN
    IF TG_TAG = 'DROP TRIGGER' THEN
      INSERT INTO txcache.log SELECT pg_current_xact_id(), c.oid, -1, NULL
      FROM pg_event_trigger_dropped_objects() JOIN pg_namespace n ON nspname = address_names[1]::name
        JOIN pg_class c ON relname = address_names[2]::name AND relnamespace = n.oid
      WHERE object_type = 'trigger' AND starts_with(address_names[3], 'txcache_');
    END IF;
  ELSIF TG_TAG IN ('ALTER TABLE', 'CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'CREATE SCHEMA', 'CREATE FOREIGN TABLE', 'ALTER FOREIGN TABLE') THEN
    BEGIN
      FOR blocked IN
        SELECT objid, bool_or(command_tag <> 'ALTER TABLE') AS created, bool_or(in_extension) AS packaged
        FROM pg_event_trigger_ddl_commands() WHERE object_type IN ('table', 'foreign table') AND schema_name <> 'pg_temp'
        GROUP BY objid
      LOOP
        -- Writes may be missed from when a trigger is switched off until it is on again.
        INSERT INTO txcache.log
        SELECT pg_current_xact_id(), CASE WHEN tgname = 'guard' THEN {{.LogEdited}} ELSE tgrelid END, -1, NULL
        FROM pg_trigger g WHERE tgrelid = blocked.objid AND age(xmin) <= 0 AND {{template "is ours"}} LIMIT 1;
        BEGIN
          PERFORM txcache.track_again(blocked.objid) WHERE FOUND;
          -- A restore, which is known by this setting, brings triggers of the same names.
          IF NOT blocked.packaged AND current_setting('check_function_bodies')::bool THEN
            PERFORM txcache.track_new(blocked.objid, blocked.created);
          END IF;
        EXCEPTION WHEN OTHERS THEN
          RAISE LOG 'txcache: % is not tracked: %', blocked.objid::regclass, SQLERRM;
        END;
      END LOOP;
    EXCEPTION WHEN OTHERS THEN
      NULL; -- the server cannot describe the command
    END;
    -- PostgreSQL rejects writes that reach a foreign child through a table with transition tables.
    FOR blocked IN
      WITH RECURSIVE above (rel) AS (
        SELECT ftrelid FROM pg_foreign_table
        UNION SELECT unnest(ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = rel)) FROM above
      )
      SELECT DISTINCT tgrelid FROM pg_trigger g
      WHERE tgrelid = ANY (ARRAY(SELECT rel FROM above)) AND coalesce(tgoldtable, tgnewtable) IS NOT NULL AND {{template "is ours"}}
    LOOP
      PERFORM txcache.track_table(blocked.tgrelid, 'txcache.track_coarse', {{.CoarseSpec}});
    END LOOP;
  END IF;
{{- end -}}

{{- define "is ours" -}}
(SELECT pronamespace = 'txcache'::regnamespace FROM pg_proc WHERE oid = g.tgfoid)
{{- end -}}

-- ENABLE TRIGGER ALL forgets in which replication roles a trigger is to fire.
CREATE OR REPLACE FUNCTION txcache.track_again(rel regclass) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
  actions text := (
    SELECT string_agg(format('ENABLE %s TRIGGER %I', CASE WHEN tgtype & 1 = 1 THEN 'REPLICA' ELSE 'ALWAYS' END, tgname), ', ')
    FROM pg_trigger g WHERE tgrelid = rel AND tgenabled = 'O' AND {{template "is ours"}});
BEGIN
  IF actions IS NOT NULL THEN
    EXECUTE format('ALTER TABLE ONLY %s %s', rel, actions);
  END IF;
END
$$;

-- Tracks a table that was just created, or else those just attached to it. The command
-- has locked them all. A partition gets its parent's triggers, which go by column name.
-- Any other table is tracked as a whole, since its indexes are yet to come.
CREATE OR REPLACE FUNCTION txcache.track_new(rel oid, created bool) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms'
AS $$
DECLARE
  arrived oid;
  t record;
  parent record;
  callers text;
BEGIN
  GET DIAGNOSTICS callers = PG_CONTEXT;
  FOR arrived IN
    WITH RECURSIVE below (id, depth) AS (
      SELECT rel, 0 WHERE created
      UNION ALL SELECT inhrelid, 1 FROM pg_inherits WHERE inhparent = rel AND age(xmin) <= 0
      UNION ALL SELECT unnest(ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = id)), depth + 1 FROM below WHERE depth > 0
    )
    SELECT id FROM below ORDER BY depth
  LOOP
    SELECT relispartition, (SELECT {{template "spec"}} FROM pg_trigger WHERE tgrelid = arrived AND tgname = 'txcache_update') AS spec,
      EXISTS (SELECT FROM pg_trigger WHERE tgrelid = arrived AND starts_with(tgname, 'txcache_')) AS taken
    INTO t FROM pg_class
    WHERE oid = arrived AND relkind IN ('r', 'p') AND relpersistence <> 't' AND relnamespace <> 'txcache'::regnamespace;
    CONTINUE WHEN NOT FOUND OR t.taken AND t.spec IS DISTINCT FROM {{.CoarseSpec}};

    SELECT tgfoid, {{template "spec"}} AS spec INTO parent FROM pg_inherits JOIN pg_trigger g ON tgrelid = inhparent
    WHERE inhrelid = arrived AND tgname = 'txcache_update' AND {{template "is ours"}};
    IF FOUND AND t.relispartition THEN
      -- The parent's triggers cannot see a value that only this table generates.
      CONTINUE WHEN EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = arrived AND attgenerated = 's' AND NOT attisdropped
          AND parent.spec::jsonb -> 'columns' ? attname AND NOT coalesce(parent.spec::jsonb -> 'generated' ? attname, false));
      IF parent.spec IS DISTINCT FROM t.spec THEN
        PERFORM txcache.track_table(arrived, parent.tgfoid, parent.spec);
      END IF;
    ELSIF NOT t.taken AND (FOUND OR to_regproc('txcache.track_all') IS NOT NULL)
      -- A script that copies a table may go on to copy its triggers, ours among them.
      AND concat(current_query(), callers) COLLATE "C" !~* '[(,][[:space:]]*like[[:space:]]'
    THEN
      PERFORM txcache.track_table(arrived, 'txcache.track_coarse', {{.CoarseSpec}});
    END IF;
  END LOOP;
END
$$;

{{- define "spec" -}}
convert_from(rtrim(tgargs, decode('00', 'hex')), getdatabaseencoding())
{{- end}}
