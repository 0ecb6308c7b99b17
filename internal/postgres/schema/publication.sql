-- Describes the WAL feed's publication and its records, for the tables with the given
-- OIDs or for all. It runs under the caller's search_path, as tables.sql does.
SELECT pg_catalog.json_build_object(
  'OID', p.oid::pg_catalog.int8,
  'Version', p.xmin::pg_catalog.text,
  'Snapshot', pg_catalog.pg_current_snapshot()::pg_catalog.text,
  'Ours', EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = 'wal_format' AND pronamespace = n.oid),
  'Whole', pubinsert AND pubupdate AND pubdelete AND pubtruncate AND NOT pubviaroot,
  -- Columns that only some versions have go through JSON.
  'Members', ARRAY(
    SELECT pg_catalog.json_build_object('Table', prrelid::pg_catalog.int8, 'Version', r.xmin::pg_catalog.text,
      'Filtered', coalesce(pg_catalog.to_jsonb(r) ->> 'prqual'::pg_catalog.text,
        pg_catalog.to_jsonb(r) ->> 'prattrs'::pg_catalog.text) IS NOT NULL)
    FROM pg_catalog.pg_publication_rel r
    WHERE prpubid = p.oid {{with .}}AND prrelid = ANY ({{.}}){{end}} ORDER BY prrelid),
  'Records', ARRAY(
    SELECT pg_catalog.json_build_object('Function', proname, 'Version', xmin::pg_catalog.text, 'Source', prosrc)
    FROM pg_catalog.pg_proc
    WHERE pronamespace = n.oid AND
    {{- with .}} proname = ANY (ARRAY(
      SELECT pg_catalog.concat('wal_', p.oid, '_', t)::pg_catalog.name FROM pg_catalog.unnest({{.}}::pg_catalog.oid[]) t))
    {{- else}} proname ~ '^wal_[0-9]+_[0-9]+$'{{end}} ORDER BY proname))
FROM (SELECT) one
  LEFT JOIN pg_catalog.pg_publication p ON pubname = 'txcache'
  LEFT JOIN pg_catalog.pg_namespace n ON nspname = 'txcache'
