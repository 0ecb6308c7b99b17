-- Whether the session may see a table's key hashes, from which values can be
-- guessed: it must be able to read the log, or every row of the table.
CREATE OR REPLACE FUNCTION txcache.shows_keys(rel oid) RETURNS bool LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
  IF has_table_privilege(session_user, 'txcache.log'::regclass, 'SELECT') THEN
    RETURN true;
  END IF;
  PERFORM FROM pg_class WHERE oid = rel AND NOT relrowsecurity
    AND has_table_privilege(session_user, oid, 'SELECT') AND has_schema_privilege(session_user, relnamespace, 'USAGE');
  IF FOUND THEN
    RETURN true;
  END IF;
  RETURN EXISTS (
    SELECT FROM pg_class c, pg_roles r
    WHERE c.oid = rel
      AND pg_has_role(session_user, r.oid,
        CASE WHEN current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END)
      AND has_table_privilege(r.oid, c.oid, 'SELECT') AND has_schema_privilege(r.oid, relnamespace, 'USAGE')
      AND (NOT relrowsecurity OR rolsuper OR rolbypassrls
        OR NOT relforcerowsecurity AND pg_has_role(r.oid, relowner, 'USAGE')));
END
$$;

-- What happened between the snapshot prev and the caller's, as five fields:
--
--   lost|events|shared digest|rel:digest ...|rel:cols:key,key ...
--
-- A change with no keys is to all rows.
CREATE OR REPLACE FUNCTION txcache.poll(prev pg_snapshot, watch oid[], watch_all bool) RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off SET enable_bitmapscan = off
AS $$
DECLARE
  snap pg_snapshot := pg_current_snapshot();
  horizon xid8;
  finished xid8[] := '{}'; -- open at prev and over by now, in order
  lost bool := false;
  events bool;
  shared text;
  relations text;
  changes text;
BEGIN
  SELECT
    -- A horizon from the future was restored from another cluster, and means nothing here.
    (SELECT r.horizon FROM txcache.retention r WHERE r.horizon <= pg_snapshot_xmax(snap) ORDER BY 1 DESC LIMIT 1),
    {{.EventsOn}},
    hash_record_extended(ROW(
      ARRAY(SELECT hash_record_extended(ROW(oid, rolname, rolsuper, rolinherit, rolbypassrls), 0) FROM pg_roles),
      ARRAY(SELECT xmin FROM pg_auth_members),
      (SELECT hash_record_extended(ROW(datname, datdba, datacl), 0) FROM pg_database WHERE datname = current_database()),
      ARRAY(SELECT xmin FROM pg_event_trigger),
      -- DETACH CONCURRENTLY takes effect before it fires an event trigger.
      ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhdetachpending),
      ARRAY(SELECT born FROM txcache.retention),
      pg_relation_filenode('txcache.log')), 0)
  INTO horizon, events, shared;

  IF NOT events THEN
    shared := concat(shared, '/', txcache.catalog_digest(watch_all));
    IF watch <> '{}' THEN
      SELECT string_agg(concat(rel, ':', digest), ' ') INTO relations FROM txcache.relation_digests(watch);
    END IF;
  END IF;

  IF prev IS NOT NULL THEN
    IF pg_snapshot_xmin(prev) < pg_snapshot_xmax(prev) THEN
      finished := ARRAY(SELECT x FROM pg_snapshot_xip(prev) x WHERE pg_visible_in_snapshot(x, snap));
    END IF;
    lost := pg_snapshot_xmax(prev) > pg_snapshot_xmax(snap)
      OR coalesce(horizon > least(finished[1], pg_snapshot_xmax(prev)), false);
    IF NOT lost THEN
      changes := txcache.changes(finished, pg_snapshot_xmax(prev), pg_snapshot_xmax(snap));
    END IF;
  END IF;
  RETURN concat(lost, '|', events, '|', shared, '|', relations, '|', changes);
END
$$;

-- The last field of poll: the writes of the listed transactions and of those in a range.
CREATE OR REPLACE FUNCTION txcache.changes(listed xid8[], since xid8, until xid8) RETURNS text
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_hashagg = off
AS $$
BEGIN
  RETURN array_to_string(ARRAY(
    SELECT CASE WHEN bool_or(keyed) AND txcache.shows_keys(rel)
      THEN concat(rel, ':', coalesce(bit_or(cols) FILTER (WHERE NOT keyed), 0), ': ',
        string_agg(concat(rel, ':', cols, ':', array_to_string(keys, ',')), ' ') FILTER (WHERE keyed))
      ELSE concat(rel, ':', bit_or(cols), ':') END
    FROM (
      SELECT *, keys IS NOT NULL AND sum(cardinality(keys)) OVER (PARTITION BY rel) <= {{.MaxPollKeys}} AS keyed
      FROM (
        SELECT rel, cols, keys FROM txcache.log WHERE xid >= since AND xid < until
        UNION
        SELECT rel, cols, keys FROM txcache.log WHERE xid = ANY (listed)
      ) written
    ) capped
    GROUP BY rel), ' ');
END
$$;

CREATE OR REPLACE FUNCTION txcache.log_size(OUT rows int8, OUT bytes int8)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$ SELECT count(*), pg_total_relation_size('txcache.log') FROM txcache.log $$;
