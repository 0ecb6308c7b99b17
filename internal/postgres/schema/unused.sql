DO $$
DECLARE
  unused regprocedure;
BEGIN
  FOR unused IN
    SELECT oid FROM pg_proc
    WHERE pronamespace = to_regnamespace('txcache') AND proname ~ '^track_[0-9a-f]{20}$'
      AND oid NOT IN (SELECT tgfoid FROM pg_trigger)
  LOOP
    EXECUTE format('DROP FUNCTION %s', unused);
  END LOOP;
END
$$;
