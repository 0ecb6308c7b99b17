{{- /*
The body of a table's trigger function. It must outlive any change to the table:

 1. Columns go by name, and only inside blocks that catch errors. Those blocks
    write nothing, so they use up no subtransaction IDs.
 2. A column of a transition table is never qualified. Were it dropped, t.name
    would call the function name(t) with the definer's rights.
 3. Values meet only record_image_eq, pg_column_size and concat, which take any
    type and run no cast or operator that a user could define.
*/ -}}

{{- define "rows"}}
    PERFORM FROM {{.Rows}} LIMIT {{.Limits.KeyRows}} + 1;
    GET DIAGNOSTICS total = ROW_COUNT;
    IF total = 0 THEN
      RETURN NULL;
    {{- if .Keys}}
    ELSIF total <= {{.Limits.KeyRows}} THEN
      BEGIN
        IF total = 1 THEN
          SELECT ARRAY[{{.Hashes ""}}] INTO keys FROM {{.Rows}};
        ELSE
          keys := ARRAY(SELECT DISTINCT unnest(ARRAY[{{.Hashes ""}}]) FROM {{.Rows}});
        END IF;
      EXCEPTION WHEN OTHERS THEN
        keys := NULL;
      END;
    {{- end}}
    END IF;
{{- end}}
#variable_conflict use_column
DECLARE
  total int8;
  cols int8 := -1;
  keys int4[];
  was record;
  now record;
BEGIN
{{- if not .Coarse}}
  IF TG_OP = 'UPDATE' THEN
    -- The two counts differ if a row was lost on its way to another partition.
    PERFORM FROM txcache_old LIMIT {{.Limits.ColumnRows}} + 1;
    GET DIAGNOSTICS total = ROW_COUNT;
    IF total = 0 THEN
      PERFORM FROM txcache_new LIMIT 1;
      IF NOT FOUND THEN
        RETURN NULL;
      END IF;
    ELSIF total = 1 THEN
      BEGIN
        SELECT * INTO was FROM txcache_old;
        SELECT * INTO STRICT now FROM txcache_new;
        cols := {{.Changed "was." "now."}};
        IF cols <> 0 THEN
          cols := cols | {{.AnyColumn}};
        {{- if not .Inherited}}
        ELSIF record_image_eq(was, now) THEN
          RETURN NULL;
        {{- end}}
        ELSE
          cols := {{.AnyColumn}};
        END IF;
        {{- if .Keys}}
        keys := ARRAY[{{.Hashes "was."}},
          {{.Hashes "now."}}];
        {{- end}}
        total := 0;
      EXCEPTION WHEN OTHERS THEN
        cols := -1; -- the query below is replanned for a retyped column; these expressions are not
      END;
    END IF;
    IF total BETWEEN 1 AND {{.Limits.ColumnRows}} THEN
      BEGIN
        {{- with .Size}}
        IF (SELECT sum({{.}}) FROM txcache_old) + (SELECT sum({{.}}) FROM txcache_new) > {{$.Limits.StatementBytes}} THEN
          RAISE program_limit_exceeded;
        END IF;
        {{- end}}
        -- Any pairing of old and new rows is sound.
        WITH pair AS MATERIALIZED (
          SELECT CASE WHEN o.i IS NULL OR n.i IS NULL THEN -1
            {{- if not .Inherited}}
            WHEN record_image_eq(o.image, n.image) THEN 0
            {{- end}}
            ELSE {{.AnyColumn}} | {{.Paired.Changed "o." "n."}} END AS changed
            {{- if .Keys}},
            CASE WHEN total <= {{.Limits.KeyRows}} THEN ARRAY[{{.Paired.Hashes "o."}},
              {{.Paired.Hashes "n."}}] END AS hashes
            {{- end}}
          FROM (SELECT row_number() OVER (), ROW(txcache_old.*){{.Names}} FROM txcache_old) o (i, image{{.Paired.Names}})
          FULL JOIN (SELECT row_number() OVER (), ROW(txcache_new.*){{.Names}} FROM txcache_new) n (i, image{{.Paired.Names}})
            ON o.i = n.i
        )
        SELECT bit_or(changed), {{if .Keys -}}
          nullif(ARRAY(SELECT DISTINCT unnest(hashes) FROM pair WHERE changed <> 0), '{}')
          {{- else}}NULL::int4[]{{end}}
        INTO cols, keys FROM pair;
        IF cols = 0 THEN
          RETURN NULL;
        END IF;
      EXCEPTION WHEN OTHERS THEN
        cols := -1;
        keys := NULL;
      END;
    END IF;
  ELSIF TG_OP = 'INSERT' THEN
    {{- template "rows" .From "txcache_new"}}
  ELSIF TG_OP = 'DELETE' THEN
    {{- template "rows" .From "txcache_old"}}
  END IF;
  IF total > 1 AND cardinality(keys) > {{.Limits.Keys}} THEN
    keys := NULL;
  END IF;
{{- end}}
  INSERT INTO txcache.log VALUES (pg_current_xact_id(), TG_RELID, cols, keys);
  IF {{.TrimDue}} THEN
    PERFORM txcache.trim();
  END IF;
  RETURN NULL;
END
