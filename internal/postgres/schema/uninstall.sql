-- Nothing here cascades, so it fails rather than drop a user's object.
DO $$
DECLARE
  statement text;
BEGIN
  FOR statement IN
    SELECT format('DROP EVENT TRIGGER %I', evtname) FROM pg_event_trigger JOIN pg_proc p ON p.oid = evtfoid
    WHERE pronamespace = 'txcache'::regnamespace AND proname = ANY ({{.Functions}})
  LOOP
    EXECUTE statement;
  END LOOP;
  DROP TABLE IF EXISTS txcache.log, txcache.retention;
  FOR statement IN
    SELECT format('DROP FUNCTION %s', oid::regprocedure) FROM pg_proc
    WHERE pronamespace = 'txcache'::regnamespace AND proname = ANY ({{.Functions}})
  LOOP
    EXECUTE statement;
  END LOOP;
  DROP SEQUENCE IF EXISTS txcache.ticks, txcache.trimmer;
  DROP SCHEMA txcache;
END
$$;
