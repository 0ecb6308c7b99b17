{{- define "is private" -}}
(proname IN ('trim', 'sweep', 'changes', 'reach') OR starts_with(proname, 'track_'))
{{- end -}}

-- Anyone may poll. Only the feed's owner and the database's may write, whatever default privileges say.
DO $$
DECLARE
  statement text;
BEGIN
  FOR statement IN
    SELECT format('REVOKE %s ON %s FROM %s CASCADE', privilege_type, object,
      CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM (
      SELECT 'SCHEMA txcache', nspowner, nspacl, 'USAGE' FROM pg_namespace WHERE nspname = 'txcache'
      UNION ALL
      SELECT oid::regclass::text, relowner, relacl, 'SELECT' FROM pg_class
      WHERE relnamespace = 'txcache'::regnamespace AND relname = ANY ({{.Relations}})
      UNION ALL
      SELECT 'FUNCTION ' || oid::regprocedure, proowner, coalesce(proacl, acldefault('f', proowner)), ''
      FROM pg_proc WHERE pronamespace = 'txcache'::regnamespace AND proname = ANY ({{.Functions}}) AND {{template "is private"}}
    ) o (object, owner, acl, allowed), aclexplode(acl)
    WHERE grantee <> owner AND privilege_type <> allowed
    UNION ALL
    SELECT format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', oid::regprocedure)
    FROM pg_proc WHERE pronamespace = 'txcache'::regnamespace AND proname = ANY ({{.Functions}}) AND NOT {{template "is private"}}
  LOOP
    EXECUTE statement;
  END LOOP;
  GRANT USAGE ON SCHEMA txcache TO PUBLIC;
  -- For pg_dump. These tell nothing about any row.
  GRANT SELECT ON txcache.retention, txcache.ticks, txcache.trimmer TO PUBLIC;
  -- The database's owner could dump, empty and reload every table before, and must still
  -- be able to. Readers notice what that does to the log.
  GRANT SELECT, INSERT, DELETE, TRUNCATE ON txcache.log, txcache.retention TO pg_database_owner;
  GRANT UPDATE ON txcache.ticks, txcache.trimmer TO pg_database_owner;
END
$$;
