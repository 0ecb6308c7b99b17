-- No transaction may have written before the table is published and commit after.
LOCK TABLE ONLY {{.Name}} IN {{if .Identity}}ACCESS{{else}}SHARE ROW{{end}} EXCLUSIVE MODE;
{{template "unlist" .}}
{{- with .Identity}}
ALTER TABLE ONLY {{$.Name}} REPLICA IDENTITY {{.}};
{{- end}}
ALTER PUBLICATION txcache ADD TABLE ONLY {{.Name}};
EXECUTE format('CREATE OR REPLACE FUNCTION txcache.wal_%s_%s() RETURNS int LANGUAGE sql AS %L', pub, {{.Literal}}::regclass::oid,
  {{.Source}});
{{define "unlist" -}}
IF EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = pub AND prrelid = {{.Literal}}::regclass) THEN
  ALTER PUBLICATION txcache DROP TABLE ONLY {{.Name}};
END IF;
{{- end -}}
