-- Nothing here cascades, so it fails rather than drop a user's object.
DO $$
DECLARE
  statement text;
BEGIN
  FOR statement IN
    SELECT format('DROP EVENT TRIGGER %I', evtname) FROM pg_event_trigger WHERE evtfoid = to_regproc('txcache.track_ddl')
  LOOP
    EXECUTE statement;
  END LOOP;
  FOR statement IN
    SELECT format('DROP FUNCTION %s', oid::regprocedure) FROM pg_proc
    WHERE pronamespace = 'txcache'::regnamespace AND proname = ANY ({{.Functions}})
  LOOP
    EXECUTE statement;
  END LOOP;
  DROP TABLE IF EXISTS txcache.log, txcache.retention;
  DROP SEQUENCE IF EXISTS txcache.ticks, txcache.trimmer;
  DROP SCHEMA txcache;
END
$$;
