-- Anyone but txcache.trim who removes or changes log rows, as a script that empties
-- every table does, leaves a row that tells readers that they may have missed some.
CREATE OR REPLACE FUNCTION txcache.track_log() RETURNS trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
  callers text;
BEGIN
  GET DIAGNOSTICS callers = PG_CONTEXT;
  IF strpos(callers, 'txcache.trim()') = 0 THEN
    INSERT INTO txcache.log VALUES (pg_current_xact_id(), {{.LogEdited}}, -1, NULL);
    IF TG_TABLE_NAME = 'retention' THEN
      INSERT INTO txcache.retention (horizon) SELECT pg_current_xact_id() WHERE NOT EXISTS (SELECT FROM txcache.retention);
    END IF;
  END IF;
  RETURN NULL;
END
$$;

DO $$
DECLARE
  guarded record;
BEGIN
  FOR guarded IN
    SELECT * FROM (VALUES ('txcache.log'::regclass, 'UPDATE'), ('txcache.retention'::regclass, 'TRUNCATE')) g (rel, event)
    WHERE NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = rel AND tgname = 'guard' AND tgenabled = 'A')
  LOOP
    EXECUTE format('CREATE OR REPLACE TRIGGER guard AFTER DELETE OR %s ON %s EXECUTE FUNCTION txcache.track_log()', guarded.event, guarded.rel);
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER guard', guarded.rel);
  END LOOP;
END
$$;
