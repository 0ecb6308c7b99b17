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
  'Events', {{.EventsOn}})
FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles o ON o.oid = n.nspowner
WHERE nspname = 'txcache'
