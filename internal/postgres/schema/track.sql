{{- /*
The body of a table's trigger function. It must outlive any change to the table:

 1. Columns go by name, and only inside blocks that catch errors. Those blocks
    write nothing, so they use up no subtransaction IDs.
 2. A column of a transition table is never qualified. Were it dropped, t.name
    would call the function name(t) with the definer's rights.
 3. Values meet only record_image_eq, pg_column_size and concat, which take any
    type and run no cast or operator that a user could define; or else = and
    what derives a key, in a query that does not parse once their type has changed.

Every query and expression is set up anew in each transaction, which is most of
the cost of a small write. So the path for one row has as few as it can.
*/ -}}

{{- define "rows"}}
  {{- if .HasKeys}}
    BEGIN
      keys := ARRAY(SELECT ARRAY[{{.Hashes ""}}] FROM (SELECT {{.KeySource .Rows}}) n LIMIT {{.Limits.KeyRows}} + 1);
      total := array_length(keys, 1);
    EXCEPTION WHEN OTHERS THEN
      total := 1;
    END;
    IF total IS NULL THEN
      RETURN NULL;
    ELSIF total > 1 THEN
      keys := ARRAY(SELECT DISTINCT unnest(keys));
      IF total > {{.Limits.KeyRows}} OR cardinality(keys) > {{.KeyLimit}} THEN
        keys := NULL;
      END IF;
    END IF;
  {{- else}}
    PERFORM FROM {{.Rows}} LIMIT 1;
    IF NOT FOUND THEN
      RETURN NULL;
    END IF;
  {{- end}}
{{- end}}

{{- define "pair" -}}
(SELECT {{.Source "txcache_old" true}}) o,
          (SELECT {{.Source "txcache_new" false}}) n
{{- end}}
#variable_conflict use_column
DECLARE
  total int8;
  cols int8; -- NULL for all
  keys int4[]; -- NULL for all rows
{{- if or .Routed .LosesMerges}}
  command text COLLATE "C";
{{- end}}
BEGIN
{{- if .Columns}}
  <<finely>> BEGIN
  {{- if or .Routed .LosesMerges}}
  -- Nothing tells a MERGE but its text, which is the client's or in the calling frame.
  IF {{if .LosesMerges}}true{{else}}TG_OP = 'UPDATE'{{end}} THEN
    GET DIAGNOSTICS command = PG_CONTEXT;
    command := CASE WHEN strpos(command, chr(10)) = 0 THEN current_query()
      WHEN starts_with(split_part(command, chr(10), 2), 'SQL statement "') THEN replace(command, ' at EXECUTE', '') END;
    EXIT finely WHEN command IS NULL OR octet_length(command) > 1000000
      OR command !~* 'insert|update|delete|copy' OR command ~* '[[:<:]]execute[[:>:]]'
      OR command ~* '[[:<:]]merge[[:>:]]' AND (false
        {{- if .Routed}} OR TG_OP = 'UPDATE'{{end}}{{if .LosesMerges}} OR command ~* '[[:<:]]with[[:>:]]'{{end}});
  END IF;
  {{- end}}
  IF TG_OP = 'UPDATE' THEN
    -- The two counts differ if a row was lost on its way to another partition.
    PERFORM FROM txcache_old LIMIT {{.Limits.ColumnRows}} + 1;
    GET DIAGNOSTICS total = ROW_COUNT;
    IF total = 1 THEN
      BEGIN
        SELECT {{.Typed.Changed}}, {{if .HasKeys}}ARRAY[{{.Hashes "o."}}]{{else}}NULL::int4[]{{end}}
        INTO STRICT cols, keys
        FROM {{template "pair" .}}
        WHERE true{{.TypeChecks}};
        IF cols = {{.AnyColumn}} OR cols & {{.KeyColumns}} <> 0 THEN
          {{- if not .Inherited}}
          IF cols = {{.AnyColumn}} THEN
            PERFORM FROM (SELECT ROW(txcache_old.*) FROM txcache_old) o (image), (SELECT ROW(txcache_new.*) FROM txcache_new) n (image)
            WHERE record_image_eq(o.image, n.image);
            IF FOUND THEN
              RETURN NULL;
            END IF;
          END IF;
          {{- end}}
          {{- if .HasKeys}}
          keys := keys || (SELECT ARRAY[{{.Hashes ""}}] FROM (SELECT {{.KeySource "txcache_new"}}) n);
          {{- end}}
        END IF;
      EXCEPTION WHEN OTHERS THEN
        cols := NULL;
        keys := NULL;
      END;
    END IF;
    IF cols IS NOT NULL THEN
      NULL;
    ELSIF total = 0 THEN
      PERFORM FROM txcache_new LIMIT 1;
      IF NOT FOUND THEN
        RETURN NULL;
      END IF;
    ELSIF total <= {{.Limits.ColumnRows}} THEN
      BEGIN
        {{- with .Size}}
        IF (SELECT sum({{.}}) FROM txcache_old) + (SELECT sum({{.}}) FROM txcache_new) > {{$.Limits.StatementBytes}} THEN
          RAISE program_limit_exceeded;
        END IF;
        {{- end}}
        -- Any pairing of old and new rows is sound. The limit only keeps the
        -- planner's guess at the join too low for JIT compilation.
        WITH pair AS MATERIALIZED (
          SELECT CASE WHEN o.i IS NULL OR n.i IS NULL THEN -1
            {{- if not .Inherited}}
            WHEN record_image_eq(o.image, n.image) THEN 0
            {{- end}}
            ELSE {{.Paired.Changed}} END AS changed
            {{- if .HasKeys}},
            CASE WHEN total <= {{.Limits.KeyRows}} THEN ARRAY[{{.Hashes "o."}},
              {{.Hashes "n."}}] END AS hashes
            {{- end}}
          FROM (SELECT row_number() OVER (), ROW(txcache_old.*), {{.Source "txcache_old" true}}) o (i, image)
          FULL JOIN (SELECT row_number() OVER (), ROW(txcache_new.*), {{.Source "txcache_new" true}}) n (i, image)
            ON o.i = n.i
          LIMIT {{.Limits.ColumnRows}} + 1
        )
        SELECT bit_or(changed), {{if .HasKeys -}}
          CASE WHEN count(*) <= {{.Limits.KeyRows}} THEN ARRAY(SELECT DISTINCT unnest(hashes) FROM pair WHERE changed <> 0) END
          {{- else}}NULL::int4[]{{end}}
        INTO cols, keys FROM pair;
        IF cols = 0 THEN
          RETURN NULL;
        ELSIF cardinality(keys) > {{.KeyLimit}} THEN
          keys := NULL;
        END IF;
      EXCEPTION WHEN OTHERS THEN
        cols := NULL;
        keys := NULL;
      END;
    END IF;
  ELSIF TG_OP = 'INSERT' THEN
    {{- template "rows" .From "txcache_new"}}
  ELSIF TG_OP = 'DELETE' THEN
    {{- template "rows" .From "txcache_old"}}
  END IF;
  END;
{{- end}}
  INSERT INTO txcache.log VALUES (pg_current_xact_id(), TG_RELID, coalesce(cols, -1), keys);
  IF {{.TrimDue}} THEN
    PERFORM txcache.trim();
  END IF;
  RETURN NULL;
END
