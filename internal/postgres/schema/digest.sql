-- A digest of each relation's definition. It takes the catalogs by row version and
-- not by content, so that a trigger or a policy that was off for a while shows.
CREATE OR REPLACE FUNCTION txcache.relation_digests(rels oid[]) RETURNS TABLE (rel oid, digest int8)
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off
AS $$
BEGIN
  RETURN QUERY
  SELECT w, coalesce((
    SELECT hash_record_extended(ROW(
      c.oid, c.xmin,
      ARRAY(SELECT xmin FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum),
      ARRAY(SELECT xmin FROM pg_trigger WHERE tgrelid = c.oid ORDER BY tgname),
      -- A flag that is off proves that there is no row, or none that has an effect.
      CASE WHEN relrowsecurity THEN ARRAY(SELECT xmin FROM pg_policy WHERE polrelid = c.oid ORDER BY polname) END,
      CASE WHEN relhasrules THEN
        nullif(ARRAY(SELECT xmin FROM pg_rewrite WHERE ev_class = c.oid ORDER BY rulename), '{}') END,
      CASE WHEN relhassubclass THEN
        (SELECT bit_xor(hash_record_extended(ROW(inhrelid, xmin), 0)) FROM pg_inherits WHERE inhparent = c.oid) END,
      ARRAY(SELECT xmin FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno),
      (SELECT bit_xor(hash_record_extended(ROW(indexrelid, xmin), 0)) FROM pg_index WHERE indrelid = c.oid AND indisunique),
      ARRAY(SELECT s.relnamespace FROM pg_class s WHERE s.relname = c.relname AND s.relpersistence <> 't' ORDER BY 1)
    ), 0)
    FROM pg_class c WHERE c.oid = w), 0)
  FROM unnest(rels) w;
END
$$;

-- A digest of what a query can depend on besides relations, and with every_relation
-- of those too. Objects that users made have OIDs from 16384.
CREATE OR REPLACE FUNCTION txcache.catalog_digest(every_relation bool) RETURNS text
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off
SET enable_bitmapscan = off
AS $$
DECLARE
  objects int8;
  relations int8;
  rels oid[];
  temporary oid[] := ARRAY(SELECT oid FROM pg_namespace WHERE nspname >= 'pg_t' AND nspname < 'pg_u');
  -- The types that a statement of their own made. This reads one row for each
  -- table, where pg_type and pg_class have six.
  types oid[] := ARRAY(
    SELECT objid FROM pg_depend
    WHERE refclassid = 'pg_namespace'::regclass
      AND refobjid = ANY (ARRAY(SELECT oid FROM pg_namespace WHERE oid <> ALL (temporary) AND nspname <> 'information_schema'))
      AND classid::int8 = 'pg_type'::regclass::int8);
BEGIN
  SELECT bit_xor(hash_record_extended(ROW(id, version), 0)) INTO objects FROM (
    SELECT oid, xmin, oid FROM pg_namespace
    UNION ALL SELECT oid, xmin, pronamespace FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, oprnamespace FROM pg_operator WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, opcnamespace FROM pg_opclass WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, 0 FROM pg_cast WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, typnamespace FROM pg_type WHERE oid = ANY (types)
    UNION ALL SELECT e.oid, e.xmin, (SELECT typnamespace FROM pg_type t WHERE t.oid = enumtypid) FROM pg_enum e
    UNION ALL SELECT oid, xmin, connamespace FROM pg_constraint WHERE contypid >= 16384
    UNION ALL SELECT oid, xmin, collnamespace FROM pg_collation WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, cfgnamespace FROM pg_ts_config WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, dictnamespace FROM pg_ts_dict WHERE oid >= 16384
    UNION ALL SELECT oid, xmin, 0 FROM pg_publication WHERE pubname = 'txcache'
    UNION ALL SELECT oid, xmin, 0 FROM pg_publication_rel WHERE oid >= 16384
    UNION ALL SELECT hashint8(mapcfg::int8 << 24 | maptokentype << 12 | mapseqno)::oid, xmin, 0
      FROM pg_ts_config_map WHERE mapcfg >= 16384
  ) o (id, version, home)
  WHERE home <> ALL (temporary);

  rels := ARRAY(SELECT typrelid FROM pg_type WHERE oid = ANY (types) AND typrelid <> 0);
  IF every_relation THEN
    rels := rels || ARRAY(
      SELECT oid FROM pg_class
      WHERE oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND relnamespace <> ALL (temporary));
  END IF;
  IF rels <> '{}' THEN
    SELECT bit_xor(digest) INTO relations FROM txcache.relation_digests(rels);
  END IF;
  RETURN concat(objects, '/', relations);
END
$$;
