{{- define "written" -}}
(SELECT rel, cols, keys FROM txcache.log WHERE xid >= since AND xid < until
      UNION ALL SELECT rel, cols, keys FROM txcache.log WHERE xid = ANY (listed)) written
{{- end -}}

{{- define "plainly readable" -}}
NOT relrowsecurity
    AND has_table_privilege(session_user, oid, 'SELECT') AND has_schema_privilege(session_user, relnamespace, 'USAGE')
{{- end -}}

-- Whether the session may see a table's key hashes, from which values can be
-- guessed: it must be able to read the log, or every row of the table.
CREATE OR REPLACE FUNCTION txcache.shows_keys(rel oid) RETURNS bool LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
  IF has_table_privilege(session_user, 'txcache.log'::regclass, 'SELECT') THEN
    RETURN true;
  END IF;
  PERFORM FROM pg_class WHERE oid = rel AND {{template "plainly readable"}};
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

-- txcache.tick for a reader that does not survey the catalog itself. With the event
-- triggers off, the shared digest covers the catalog, and the fourth field is rel:digest ...
CREATE OR REPLACE FUNCTION txcache.poll(prev pg_snapshot, watch oid[], watch_all bool) RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
  fields text[];
BEGIN
  fields := string_to_array(txcache.tick(prev), '|');
  IF fields[2] = 'f' THEN
    fields[3] := concat(fields[3], '/', txcache.catalog_digest(watch_all));
    IF watch <> '{}' THEN
      fields[4] := (SELECT string_agg(concat(rel, ':', digest), ' ') FROM txcache.relation_digests(watch));
    END IF;
  END IF;
  RAISE SQLSTATE 'TXC00'; -- gives up the locks, which a pin would otherwise keep
EXCEPTION WHEN SQLSTATE 'TXC00' THEN
  RETURN array_to_string(fields, '|', '');
END
$$;

-- The last field of txcache.tick: the writes of the listed transactions and of those in a range.
CREATE OR REPLACE FUNCTION txcache.changes(listed xid8[], since xid8, until xid8) RETURNS text
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off
AS $$
DECLARE
  t record;
  keyed oid[];
  answer text;
BEGIN
  FOR t IN
    SELECT rel, bit_or(cols) AS cols, bit_or(cols) FILTER (WHERE keys IS NULL) AS keyless, sum(cardinality(keys)) AS keys
    FROM {{template "written"}} GROUP BY rel
  LOOP
    IF t.keys <= {{.MaxPollKeys}} THEN
      IF txcache.shows_keys(t.rel) THEN
        keyed := keyed || t.rel;
        t.cols := coalesce(t.keyless, 0);
      END IF;
    END IF;
    answer := concat(answer, t.rel, ':', t.cols, ': ');
  END LOOP;
  IF keyed IS NULL THEN
    RETURN answer;
  END IF;
  RETURN answer || (
    SELECT string_agg(concat(rel, ':', cols, ':', array_to_string(keys, ',')), ' ')
    FROM {{template "written"}} WHERE rel = ANY (keyed) AND keys IS NOT NULL);
END
$$;

CREATE OR REPLACE FUNCTION txcache.log_size(OUT rows int8, OUT bytes int8)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$ SELECT count(*), pg_total_relation_size('txcache.log') FROM txcache.log $$;
