-- User-defined types by name ($names) or OID ($oids), as in relations.sql.
SELECT to_json(t) FROM (
  SELECT t.oid::int8, n.nspname AS schema, t.typname AS name, t.typtype AS kind,
    t.typbasetype::int8 AS base, t.typrelid::int8 AS relation, t.typcollation::int8 AS "collation",
    t.typtypmod <> -1 AS modified, has_schema_privilege(n.oid, 'USAGE') AS usable,
    coalesce(nullif(t.typelem, 0), (SELECT rngsubtype FROM pg_range
      WHERE t.typtype IN ('r', 'm') AND t.oid IN (rngtypid, rngmultitypid)))::int8 AS element,
    t.typinput::oid::int8 AS input, (SELECT probin FROM pg_proc WHERE oid = t.typinput) AS library,
    ARRAY(SELECT pg_get_expr(conbin, 0) FROM pg_constraint WHERE contypid = t.oid AND contype = 'c') AS checks
  FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace
  WHERE t.oid >= 16384 AND t.oid = ANY ($oids::oid[] || ARRAY(
    SELECT unnest(ARRAY(SELECT oid FROM pg_type WHERE typname = w.name AND typnamespace = ANY (ARRAY(SELECT oid FROM pg_namespace
      WHERE nspname = ANY (CASE w.schema WHEN '' THEN $path::name[] ELSE ARRAY[w.schema] END)))))
    FROM $names w (schema, name)))
) t
