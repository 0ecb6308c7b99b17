{{- define "is temporary" -}}
coalesce({{.}}[1] ~ '^pg_temp(_|$|\.)', false)
{{- end -}}

-- Logs a schema change as a write to table 0. A command that alters no cached result
-- goes under table 1 if it can alter what an older snapshot shows, and otherwise unlogged.
CREATE OR REPLACE FUNCTION txcache.track_command() RETURNS event_trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
AS $$
DECLARE
  blocked record;
  logged oid;
  usual text; -- the session's replication role, while it has another
BEGIN
  IF TG_TAG IN ('COMMENT', 'CREATE STATISTICS', 'ALTER STATISTICS', 'DROP STATISTICS')
    OR to_regclass('txcache.log') IS NULL
  THEN
    RETURN;
  END IF;
  BEGIN
    IF TG_EVENT = 'sql_drop' THEN
      PERFORM FROM pg_event_trigger_dropped_objects()
      WHERE (original OR normal) AND NOT is_temporary AND (object_type = 'schema' OR NOT {{template "is temporary" "address_names"}});
    ELSIF TG_TAG IN ('GRANT', 'REVOKE') AND pg_my_temp_schema() <> 0 THEN
      -- These name no object, so look for a lasting one that this transaction may have changed.
      PERFORM FROM pg_event_trigger_ddl_commands() WHERE CASE
        WHEN object_type IN ('TABLE', 'SEQUENCE') THEN EXISTS (
          SELECT FROM pg_class WHERE relpersistence <> 't'
            AND (age(xmin) <= 0 OR oid = ANY (ARRAY(SELECT attrelid FROM pg_attribute WHERE age(xmin) <= 0))))
        WHEN object_type IN ('FUNCTION', 'PROCEDURE', 'ROUTINE') THEN EXISTS (
          SELECT FROM pg_proc WHERE age(xmin) <= 0 AND pronamespace <> pg_my_temp_schema())
        WHEN object_type IN ('TYPE', 'DOMAIN') THEN EXISTS (
          SELECT FROM pg_type WHERE age(xmin) <= 0 AND typnamespace <> pg_my_temp_schema())
        ELSE true END;
    ELSE
      SELECT min((command_tag IN ('REFRESH MATERIALIZED VIEW', 'REINDEX')
        OR command_tag = 'CREATE INDEX' AND EXISTS (SELECT FROM pg_index WHERE indexrelid = c.objid AND NOT indisunique))::int)
      INTO logged FROM pg_event_trigger_ddl_commands() c
      WHERE CASE WHEN object_type IN ('trigger', 'rule', 'policy', 'table constraint', 'domain constraint')
        THEN NOT {{template "is temporary" "((pg_identify_object_as_address(classid, objid, objsubid)).object_names)"}}
        ELSE schema_name IS DISTINCT FROM 'pg_temp' END
      HAVING count(*) > 0;
    END IF;
    IF NOT FOUND AND TG_TAG <> 'DROP OWNED' THEN -- which lists none of the rights that it revokes
      RETURN;
    END IF;
  EXCEPTION WHEN OTHERS THEN
    NULL; -- a command that the server cannot describe counts as a change
  END;
  INSERT INTO txcache.log VALUES (pg_current_xact_id(), coalesce(logged, 0), -1, NULL);

  -- The commands below must not fire users' event triggers, which would run with this
  -- function's rights and search_path, and could fail the user's command.
  IF current_setting('session_replication_role') <> 'replica' AND EXISTS (SELECT FROM pg_event_trigger WHERE evtenabled = 'O') THEN
    BEGIN
      usual := current_setting('session_replication_role');
      PERFORM set_config('session_replication_role', 'replica', true);
    EXCEPTION WHEN insufficient_privilege THEN
      usual := NULL;
    END;
  END IF;

  {{template "follow" .}}

  {{template "events_wal.sql" .}}
  IF usual IS NOT NULL THEN
    PERFORM set_config('session_replication_role', usual, true);
  END IF;
  IF {{.TrimDue}} THEN
    BEGIN
      PERFORM txcache.trim();
    EXCEPTION WHEN OTHERS THEN
      NULL; -- the command may have been one that takes the feed apart
    END;
  END IF;
END
$$;

-- DETACH CONCURRENTLY takes effect in a first transaction, which fires no other event
-- trigger. It cannot run in a function, so the client's text has the words.
CREATE OR REPLACE FUNCTION txcache.track_start() RETURNS event_trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
  IF TG_TAG = 'ALTER TABLE' AND current_query() COLLATE "C" ILIKE '%detach%concurrently%' AND to_regclass('txcache.log') IS NOT NULL THEN
    INSERT INTO txcache.log VALUES (pg_current_xact_id(), 0, -1, NULL);
  END IF;
END
$$;

-- An earlier release needs a function of this name, and its Install replaces the body
-- with one that logs less. So our event triggers call another.
DO $$
BEGIN
  IF to_regproc('txcache.track_ddl') IS NULL THEN
    CREATE OR REPLACE FUNCTION txcache.track_ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
  END IF;
END
$$;

DO $$
DECLARE
  wanted bool := {{template "events_wanted.sql"}};
BEGIN
  IF wanted AND (SELECT count(*) = 3 FROM pg_event_trigger WHERE {{.EventIsOn}}) THEN
    RETURN;
  END IF;
  DROP EVENT TRIGGER IF EXISTS txcache_ddl;
  DROP EVENT TRIGGER IF EXISTS txcache_drop;
  DROP EVENT TRIGGER IF EXISTS txcache_start;
  IF wanted THEN
    CREATE EVENT TRIGGER txcache_ddl ON ddl_command_end EXECUTE FUNCTION txcache.track_command();
    CREATE EVENT TRIGGER txcache_drop ON sql_drop EXECUTE FUNCTION txcache.track_command();
    CREATE EVENT TRIGGER txcache_start ON ddl_command_start EXECUTE FUNCTION txcache.track_start();
    ALTER EVENT TRIGGER txcache_ddl ENABLE ALWAYS;
    ALTER EVENT TRIGGER txcache_drop ENABLE ALWAYS;
    ALTER EVENT TRIGGER txcache_start ENABLE ALWAYS;
  END IF;
EXCEPTION WHEN insufficient_privilege THEN
  NULL; -- readers watch the catalog instead
END
$$;
