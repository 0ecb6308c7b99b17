-- Describes the WAL feed's publication and its records, for the tables with the given
-- OIDs or for all. It runs under the caller's search_path, as tables.sql does.
{{if .Full -}}
WITH RECURSIVE theirs (rel, entry) AS (
  SELECT prrelid, pg_catalog.to_jsonb(r) FROM pg_catalog.pg_publication_rel r JOIN pg_catalog.pg_publication p ON p.oid = prpubid
  WHERE pubname <> 'txcache' AND (pubupdate OR pubdelete)
  UNION ALL
  SELECT inhrelid, entry FROM theirs JOIN pg_catalog.pg_inherits ON inhparent = rel
    JOIN pg_catalog.pg_class c ON c.oid = inhrelid WHERE relispartition
)
{{end -}}
SELECT pg_catalog.json_build_object(
  'OID', p.oid::pg_catalog.int8,
  'Version', p.xmin::pg_catalog.text,
  'Snapshot', pg_catalog.pg_current_snapshot()::pg_catalog.text,
  'Ours', EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = 'wal_format' AND pronamespace = n.oid),
  'Whole', pubinsert AND pubupdate AND pubdelete AND pubtruncate AND NOT pubviaroot,
{{- if .Full}}
  'Guarded', {{.Guarded}},
  'All', EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = 'wal_format' AND pronamespace = n.oid AND prosrc = 'SELECT 1 -- all'),
  'ServerVersion', pg_catalog.current_setting('server_version_num')::pg_catalog.int4,
  'OmitsGenerated', pg_catalog.to_jsonb(p) ->> 'pubgencols'::pg_catalog.text = 'n',
  'RowFiltered', ARRAY(SELECT rel::pg_catalog.int8 FROM theirs WHERE entry ->> 'prqual'::pg_catalog.text IS NOT NULL),
  'ColumnListed', ARRAY(SELECT rel::pg_catalog.int8 FROM theirs WHERE entry ->> 'prattrs'::pg_catalog.text IS NOT NULL),
  'Bulky', ARRAY(
    SELECT c.oid::pg_catalog.int8 FROM pg_catalog.pg_class c JOIN pg_catalog.pg_class toast ON toast.oid = c.reltoastrelid
    WHERE c.oid >= '16384' AND c.relpersistence = 'p' {{with .OIDs}}AND c.oid = ANY ({{.}}){{end}}
      AND greatest(c.relpages, 32) < CASE -- asking for the size would wait for such a lock
        WHEN c.reltoastrelid = ANY (ARRAY(SELECT relation FROM pg_catalog.pg_locks WHERE mode = 'AccessExclusiveLock')) THEN toast.relpages
        ELSE pg_catalog.pg_relation_size(c.reltoastrelid) / pg_catalog.current_setting('block_size')::pg_catalog.int8 END),
{{- end}}
  -- Columns that only some versions have go through JSON.
  'Members', ARRAY(
    SELECT pg_catalog.json_build_object('Table', prrelid::pg_catalog.int8, 'Version', r.xmin::pg_catalog.text,
      'Filtered', coalesce(pg_catalog.to_jsonb(r) ->> 'prqual'::pg_catalog.text,
        pg_catalog.to_jsonb(r) ->> 'prattrs'::pg_catalog.text) IS NOT NULL)
    FROM pg_catalog.pg_publication_rel r
    WHERE prpubid = p.oid {{with .OIDs}}AND prrelid = ANY ({{.}}){{end}} ORDER BY prrelid),
  'Records', ARRAY(
    SELECT pg_catalog.json_build_object('Function', proname, 'Version', xmin::pg_catalog.text, 'Source', prosrc)
    FROM pg_catalog.pg_proc
    WHERE pronamespace = n.oid AND
    {{- with .OIDs}} proname = ANY (ARRAY(
      SELECT pg_catalog.concat('wal_', p.oid, '_', t)::pg_catalog.name FROM pg_catalog.unnest({{.}}::pg_catalog.oid[]) t))
    {{- else}} proname ~ '^wal_[0-9]+_[0-9]+$'{{end}} ORDER BY proname))
FROM (SELECT) one
  LEFT JOIN pg_catalog.pg_publication p ON pubname = 'txcache'
  LEFT JOIN pg_catalog.pg_namespace n ON nspname = 'txcache'
