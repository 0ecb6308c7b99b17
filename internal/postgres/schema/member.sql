DECLARE
  rel regclass := {{.Literal}};
  pub oid := (SELECT oid FROM pg_publication WHERE pubname = 'txcache');
BEGIN
  -- No transaction may have written before the table is published and commit after.
  LOCK TABLE ONLY {{.Name}} IN {{if .Full}}ACCESS{{else}}SHARE ROW{{end}} EXCLUSIVE MODE;
{{- if .Full}}
  ALTER TABLE ONLY {{.Name}} REPLICA IDENTITY FULL;
{{- end}}
  IF EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = pub AND prrelid = rel) THEN
    ALTER PUBLICATION txcache DROP TABLE ONLY {{.Name}};
  END IF;
  ALTER PUBLICATION txcache ADD TABLE ONLY {{.Name}};
  EXECUTE format('CREATE OR REPLACE FUNCTION txcache.wal_%s_%s() RETURNS int LANGUAGE sql AS %L', pub, rel::oid,
    {{.Source}});
END
