-- Functions by name ($names) or OID ($oids), as in relations.sql.
SELECT to_json(f) FROM (
  SELECT p.oid::int8, n.nspname AS schema, p.proname AS name, p.prokind AS kind,
    p.provolatile AS volatility, p.prorettype::int8 AS result, p.proconfig AS config,
    CASE WHEN p.prosecdef THEN pg_get_userbyid(p.proowner) END AS definer,
    (SELECT lanname FROM pg_language WHERE oid = p.prolang) AS language,
    p.pronargs - p.pronargdefaults <= 1 AND EXISTS (
      SELECT FROM pg_type WHERE oid = p.proargtypes[0] AND typtype IN ('c', 'd', 'p') AND typname <> 'internal') AS takesrow,
    CASE WHEN p.oid >= 16384 THEN coalesce(pg_get_function_sqlbody(p.oid), p.prosrc) END AS body,
    CASE WHEN p.oid >= 16384 THEN pg_get_expr(p.proargdefaults, 0) END AS defaults,
    ARRAY(SELECT regexp_matches(p.prosqlbody::text, $stored, 'g') WHERE p.oid >= 16384) AS stored,
    coalesce(p.proallargtypes, p.proargtypes::oid[])::int8[] AS arguments,
    p.proargnames AS names, p.pronargs AS inputs, CASE WHEN p.oid >= 16384 THEN p.probin END AS library,
    (SELECT extname FROM pg_extension WHERE p.oid >= 16384 AND oid = (SELECT refobjid FROM pg_depend
      WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e')) AS extension,
    -- What an aggregate calls, or the built-in that a function is another name for.
    CASE WHEN p.oid < 16384 THEN NULL
    WHEN p.prokind = 'a' THEN (
      SELECT array_remove(ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn,
        aggmtransfn, aggminvtransfn, aggmfinalfn]::oid[], 0::oid)::int8[] FROM pg_aggregate WHERE aggfnoid = p.oid)
    WHEN p.prolang = 12 THEN ARRAY(SELECT b.oid::int8 FROM pg_proc b WHERE b.oid < 16384 AND b.prosrc = p.prosrc LIMIT 1)
    END AS parts
  FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
  WHERE p.oid = ANY ($oids::oid[] || ARRAY(
    SELECT unnest(ARRAY(SELECT oid FROM pg_proc WHERE proname = w.name AND pronamespace = ANY (ARRAY(SELECT oid FROM pg_namespace
      WHERE nspname = ANY (CASE w.schema WHEN '' THEN $path::name[] ELSE ARRAY[w.schema] END)))))
    FROM $names w (schema, name)))
) f
