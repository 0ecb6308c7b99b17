SELECT pg_catalog.json_build_object(
  'Owner', o.rolname,
  'Manages', pg_catalog.pg_has_role(o.oid, 'MEMBER'),
  'OwnerIsSuper', o.rolsuper,
  'Marker', (SELECT prosrc FROM pg_catalog.pg_proc WHERE proname = 'format' AND pronamespace = n.oid LIMIT 1),
  'Relations', ARRAY(SELECT relname FROM pg_catalog.pg_class WHERE relname = ANY ({{.Relations}}) AND relnamespace = n.oid),
  'Functions', ARRAY(SELECT proname FROM pg_catalog.pg_proc WHERE proname = ANY ({{.Functions}}) AND pronamespace = n.oid),
  'Granted', pg_catalog.has_schema_privilege(n.oid, 'USAGE') AND EXISTS (
    SELECT FROM pg_catalog.pg_proc p
    WHERE proname = 'poll' AND pronamespace = n.oid AND pg_catalog.has_function_privilege(p.oid, 'EXECUTE')),
  'Ticks', EXISTS (
    SELECT FROM pg_catalog.pg_proc p
    WHERE proname = 'tick' AND pronamespace = n.oid AND pg_catalog.has_function_privilege(p.oid, 'EXECUTE')),
  'Public', pg_catalog.has_schema_privilege('public', n.oid, 'USAGE') AND (
    SELECT pg_catalog.count(*) = 2 FROM pg_catalog.pg_proc p
    WHERE proname = ANY ('{poll,tick}') AND pronamespace = n.oid AND pg_catalog.has_function_privilege('public', p.oid, 'EXECUTE')),
  'Guarded', (
    SELECT pg_catalog.count(*) = 2 FROM pg_catalog.pg_class c JOIN pg_catalog.pg_trigger ON tgrelid = c.oid
    WHERE relname = ANY ('{log,retention}') AND relnamespace = n.oid AND tgname = 'guard' AND tgenabled = 'A'),
  'Events', ARRAY(SELECT evtname FROM pg_catalog.pg_event_trigger WHERE {{.EventIsOn}}),
  'TracksAll', EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = 'track_all' AND pronamespace = n.oid),
  'TempFileLimit', pg_catalog.current_setting('temp_file_limit') <> '-1' OR EXISTS (
    SELECT FROM pg_catalog.pg_db_role_setting LEFT JOIN pg_catalog.pg_database d ON d.oid = setdatabase, pg_catalog.unnest(setconfig) setting
    WHERE (datname IS NULL OR datname = pg_catalog.current_database()) AND setting ~ '^temp_file_limit=[^-]'),
  'WantsEvents', {{template "events_wanted.sql"}})
FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles o ON o.oid = n.nspowner
WHERE nspname = 'txcache'
