-- Relations by name ($names: rows of schema, or '' for the first in $path, and name) or OID ($oids).
SELECT to_json(r) FROM (
  SELECT c.oid::int8, n.nspname AS schema, c.relname AS name, c.relkind AS kind,
    c.relpersistence = 't' AS temporary,
    c.relrowsecurity AS secured,
    c.relrowsecurity AND row_security_active(c.oid) AS filtered,
    has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE') AS selectable,
    -- The planner sees the newest catalog; this query sees the snapshot's.
    (pg_identify_object_as_address('pg_class'::regclass, c.oid, 0)).object_names
      IS DISTINCT FROM ARRAY[n.nspname, c.relname]::text[] AND c.relpersistence <> 't' AS stale,
    CASE WHEN c.relkind = 'v' AND c.oid >= 16384 THEN pg_get_viewdef(c.oid) END AS view,
    ARRAY(SELECT pg_get_expr(polqual, polrelid) FROM pg_policy
      WHERE c.relrowsecurity AND polrelid = c.oid AND polcmd IN ('r', '*') AND polqual IS NOT NULL) AS policies,
    ARRAY(SELECT regexp_matches(tree, $stored, 'g') FROM (
      SELECT ev_action::text FROM pg_rewrite WHERE c.relkind = 'v' AND c.oid >= 16384 AND ev_class = c.oid
      UNION ALL SELECT polqual::text FROM pg_policy WHERE c.relrowsecurity AND polrelid = c.oid) trees (tree)) AS stored,
    ARRAY(SELECT inhparent::int8 FROM pg_inherits WHERE inhrelid = c.oid) AS parents,
    ARRAY(SELECT inhrelid::int8 FROM pg_inherits WHERE c.relhassubclass AND inhparent = c.oid) AS children,
    ARRAY(SELECT to_json(indkey::int2[]) FROM pg_index WHERE indrelid = c.oid AND indisunique AND indpred IS NULL) AS "unique",
    EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indclass[0] >= 16384) AS customindex,
    ARRAY(SELECT objsubid FROM pg_depend WHERE c.relkind = 'p' AND classid = 'pg_class'::regclass
      AND objid = c.oid AND refobjid = c.oid AND objsubid > 0 AND deptype = 'i') AS partitionkey,
    ARRAY(SELECT json_build_object('number', attnum, 'name', attname, 'type', atttypid::int8,
        'collation', attcollation::int8, 'virtual', attgenerated = 'v',
        'selectable', has_column_privilege(c.oid, attnum, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE'))
      FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum) AS columns
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind NOT IN ('i', 'I') AND c.oid = ANY ($oids::oid[] || ARRAY(
    SELECT (SELECT x.oid FROM unnest(CASE w.schema WHEN '' THEN $path::name[] ELSE ARRAY[w.schema] END) WITH ORDINALITY p (schema, n),
        pg_class x WHERE x.relname = w.name AND x.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = p.schema) ORDER BY p.n LIMIT 1)
    FROM $names w (schema, name)))
) r
