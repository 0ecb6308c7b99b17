-- Describes the tables with the given OIDs, or all users' tables. It runs under the
-- caller's search_path, so each operator has an exact match in pg_catalog.
WITH RECURSIVE keyable (type, base, labels) AS (
  -- The types that a key can have, with a digest of an enum's labels.
  SELECT oid, oid, (
    SELECT pg_catalog.hashtext(pg_catalog.json_agg(enumlabel ORDER BY enumsortorder)::pg_catalog.text)
    FROM pg_catalog.pg_enum WHERE enumtypid = t.oid)
  FROM pg_catalog.pg_type t
  WHERE typtype = 'e' OR oid = ANY ({{.KeyTypes}})
  UNION ALL
  SELECT oid, base, labels FROM pg_catalog.pg_type JOIN keyable ON typbasetype = type WHERE typtype = 'd'
)
SELECT pg_catalog.json_build_object(
  'OID', c.oid::pg_catalog.int8,
  'Name', pg_catalog.quote_ident(nspname::pg_catalog.text) || '.' || pg_catalog.quote_ident(relname::pg_catalog.text),
  'Kind', relkind,
  'HashProbe', CASE WHEN pg_catalog.getdatabaseencoding() = ANY ('{UTF8,SQL_ASCII}')
    THEN pg_catalog.hashtext('probe=byte order' COLLATE pg_catalog."C") END,
  'Children', ARRAY(SELECT inhrelid::pg_catalog.int8 FROM pg_catalog.pg_inherits WHERE inhparent = c.oid),
  'Columns', ARRAY(
    SELECT pg_catalog.json_build_object('Name', attname, 'Number', attnum, 'Type', atttypid::pg_catalog.int8,
      'Collatable', attcollation <> '0', 'Long', attlen < 0, 'Generated', attgenerated = 's',
      'Keyable', type IS NOT NULL AND NOT EXISTS (
        SELECT FROM pg_catalog.pg_collation l WHERE l.oid = attcollation AND NOT collisdeterministic),
      'Base', base::pg_catalog.int8, 'Labels', labels)
    FROM pg_catalog.pg_attribute LEFT JOIN keyable ON type = atttypid
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v' ORDER BY attnum),
{{- if .Full}}
  'Parents', ARRAY(SELECT inhparent::pg_catalog.int8 FROM pg_catalog.pg_inherits WHERE inhrelid = c.oid),
  'Partition', relispartition,
  'References', ARRAY(SELECT pg_catalog.unnest(conkey) FROM pg_catalog.pg_constraint WHERE conrelid = c.oid AND contype = 'f'),
  'ServerVersion', pg_catalog.current_setting('server_version_num')::pg_catalog.int4,
  'Indexes', ARRAY(
    SELECT pg_catalog.json_build_object('Unique', indisunique, 'Columns', (indkey::pg_catalog.int2[])[0:indnkeyatts - 1],
      'Name', (SELECT i.relname FROM pg_catalog.pg_class i WHERE i.oid = indexrelid), 'Primary', indisprimary,
      'Expressions', indexprs::pg_catalog.text,
      'Identifies', indisunique AND indimmediate AND indpred IS NULL AND indexprs IS NULL AND NOT EXISTS (
        SELECT FROM pg_catalog.pg_attribute
        WHERE attrelid = c.oid AND attnum = ANY ((indkey::pg_catalog.int2[])[0:indnkeyatts - 1]) AND NOT attnotnull))
    FROM pg_catalog.pg_index WHERE indrelid = c.oid AND indisvalid),
  'Unlogged', relpersistence = 'u',
  'Virtual', EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v' AND NOT attisdropped),
  'Subscribed', ARRAY(SELECT c.oid UNION SELECT relid::pg_catalog.oid FROM pg_catalog.pg_partition_ancestors(c.oid))
    OPERATOR(pg_catalog.&&) ARRAY(
      SELECT relid FROM pg_catalog.pg_publication p, pg_catalog.pg_get_publication_tables(pubname::pg_catalog.text)
      WHERE pubname <> 'txcache' AND (pubupdate OR pubdelete)),
  'Identity', pg_catalog.json_build_object('kind', relreplident, 'index', (
    SELECT i.relname FROM pg_catalog.pg_index JOIN pg_catalog.pg_class i ON i.oid = indexrelid
    WHERE indrelid = c.oid AND indisreplident AND c.relreplident = 'i')),
  'IdentityColumns', (
    SELECT (indkey::pg_catalog.int2[])[0:indnkeyatts - 1] FROM pg_catalog.pg_index
    WHERE indrelid = c.oid AND indisvalid AND indimmediate
      AND (c.relreplident = 'd' AND indisprimary OR c.relreplident = 'i' AND indisreplident)),
  'Extension', EXISTS (
    SELECT FROM pg_catalog.pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e'),
  'Owned', pg_catalog.pg_has_role(coalesce(
    (SELECT h.nspowner FROM pg_catalog.pg_namespace h WHERE h.nspname = 'txcache'),
    (SELECT r.oid FROM pg_catalog.pg_roles r WHERE rolname = current_user)), relowner, 'USAGE'),
{{- end}}
  'Triggers', ARRAY(
    SELECT pg_catalog.json_build_object('Name', tgname, 'Type', tgtype, 'Enabled', tgenabled, 'Function', proname,
      'Ours', h.nspname = 'txcache' AND pg_catalog.starts_with(proname::pg_catalog.text, 'track_'),
      'Filtered', tgqual IS NOT NULL OR pg_catalog.cardinality(tgattr::pg_catalog.int2[]) > 0,
      'Argument', CASE WHEN tgnargs = 1 THEN pg_catalog.convert_from(
        pg_catalog.substr(tgargs, 1, pg_catalog.length(tgargs) - 1), pg_catalog.getdatabaseencoding()) END)
    FROM pg_catalog.pg_trigger JOIN pg_catalog.pg_proc p ON p.oid = tgfoid
      JOIN pg_catalog.pg_namespace h ON h.oid = pronamespace
    WHERE tgrelid = c.oid AND NOT tgisinternal))
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
WHERE relkind = ANY ('{r,p,f}') AND relpersistence <> 't' AND c.oid >= '16384'
  AND nspname <> ALL ('{txcache,information_schema,pg_catalog}')
  {{with .OIDs}}AND c.oid = ANY ({{.}}){{end}}
ORDER BY nspname, relname
