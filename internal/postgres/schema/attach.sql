-- The trigger function of a table that is tracked only as a whole. It needs no transition tables.
CREATE OR REPLACE FUNCTION txcache.track_coarse() RETURNS trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
  INSERT INTO txcache.log VALUES (pg_current_xact_id(), TG_RELID, -1, NULL);
  IF {{.TrimDue}} THEN
    PERFORM txcache.trim();
  END IF;
  RETURN NULL;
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
    IF {{.TrimDue}} THEN
      PERFORM txcache.trim();
    END IF;
  END IF;
  RETURN NULL;
END
$$;

-- Gives a table its triggers, in place of any that it has. Spec tells readers what tracker logs.
CREATE OR REPLACE FUNCTION txcache.track_table(rel regclass, tracker regproc, spec text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
  fine bool := tracker <> 'txcache.track_coarse'::regproc;
  stores bool := (SELECT relkind = 'r' FROM pg_class WHERE oid = rel);
BEGIN
  EXECUTE format(concat(
    'CREATE OR REPLACE TRIGGER txcache_insert AFTER INSERT ON %1$s ',
      CASE WHEN fine THEN 'REFERENCING NEW TABLE txcache_new' END, ' EXECUTE FUNCTION %2$s();',
    'CREATE OR REPLACE TRIGGER txcache_delete AFTER DELETE ON %1$s ',
      CASE WHEN fine THEN 'REFERENCING OLD TABLE txcache_old' END, ' EXECUTE FUNCTION %2$s();',
    'CREATE OR REPLACE TRIGGER txcache_update AFTER UPDATE ON %1$s ',
      CASE WHEN fine THEN 'REFERENCING OLD TABLE txcache_old NEW TABLE txcache_new' END, ' EXECUTE FUNCTION %2$s(%3$L);',
    'CREATE OR REPLACE TRIGGER txcache_truncate AFTER TRUNCATE ON %1$s EXECUTE FUNCTION %2$s();',
    CASE WHEN stores THEN 'CREATE OR REPLACE TRIGGER txcache_replica AFTER INSERT OR UPDATE OR DELETE ON %1$s
      FOR EACH ROW EXECUTE FUNCTION txcache.track_replica();' END,
    'ALTER TABLE ONLY %1$s ENABLE ALWAYS TRIGGER txcache_insert, ENABLE ALWAYS TRIGGER txcache_delete,
      ENABLE ALWAYS TRIGGER txcache_update, ENABLE ALWAYS TRIGGER txcache_truncate',
    CASE WHEN stores THEN ', ENABLE REPLICA TRIGGER txcache_replica' END), rel, tracker, spec);
END
$$;
