-- Logs a schema change as a write to table 0. A command that alters no cached result
-- goes under table 1 if it can alter what an older snapshot shows, and otherwise unlogged.
CREATE OR REPLACE FUNCTION txcache.track_ddl() RETURNS event_trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
  blocked record;
  logged oid;
BEGIN
  IF TG_TAG IN ('COMMENT', 'CREATE STATISTICS', 'ALTER STATISTICS', 'DROP STATISTICS')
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
      SELECT min((command_tag IN ('REFRESH MATERIALIZED VIEW', 'REINDEX')
        OR command_tag = 'CREATE INDEX' AND EXISTS (SELECT FROM pg_index WHERE indexrelid = c.objid AND NOT indisunique))::int)
      INTO logged FROM pg_event_trigger_ddl_commands() c
      WHERE schema_name IS DISTINCT FROM 'pg_temp' HAVING count(*) > 0;
    END IF;
    IF NOT FOUND AND TG_TAG <> 'DROP OWNED' THEN -- which lists none of the rights that it revokes
      RETURN;
    END IF;
  EXCEPTION WHEN OTHERS THEN
    NULL; -- a command that the server cannot describe counts as a change
  END;
  INSERT INTO txcache.log VALUES (pg_current_xact_id(), coalesce(logged, 0), -1, NULL);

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

  {{template "events_wal.sql" .}}
  IF {{.TrimDue}} THEN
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
  IF NOT {{.EventsOn}} THEN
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
