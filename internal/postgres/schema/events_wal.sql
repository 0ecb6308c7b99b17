{{- /* The WAL feed's part of the event trigger. */ -}}
-- Keeps a command from leaving a table whose updates PostgreSQL rejects because of the WAL feed.
  IF (TG_EVENT = 'sql_drop' OR TG_TAG IN ('ALTER TABLE', 'CREATE PUBLICATION', 'ALTER PUBLICATION'))
    AND to_regproc('txcache.wal_format') IS NOT NULL
  THEN
    DECLARE
      pub oid := (SELECT oid FROM pg_publication WHERE pubname = 'txcache');
      suspects oid[];
      rel oid;
      t record;
      others jsonb[]; -- its entries, and its ancestors', in users' publications
      kept regprocedure;
    BEGIN
      IF TG_EVENT = 'sql_drop' THEN -- an index no longer says whose it was
        IF EXISTS (SELECT FROM pg_event_trigger_dropped_objects() WHERE object_type = 'index' AND NOT is_temporary) THEN
          suspects := ARRAY(SELECT prrelid FROM pg_publication_rel JOIN pg_class c ON c.oid = prrelid
            WHERE prpubid = pub AND relreplident <> 'f' AND NOT EXISTS (
              SELECT FROM pg_index WHERE indrelid = c.oid AND (relreplident = 'd' AND indisprimary OR relreplident = 'i' AND indisreplident)));
        END IF;
      ELSIF TG_TAG = 'ALTER TABLE' THEN
        suspects := ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass);
      ELSIF EXISTS (SELECT FROM pg_publication WHERE pubname <> 'txcache') THEN
        suspects := ARRAY(SELECT prrelid FROM pg_publication_rel r
          WHERE prpubid IS DISTINCT FROM pub AND to_jsonb(r) ->> 'prattrs' IS NOT NULL);
      END IF;
      FOR rel IN
        WITH RECURSIVE below (id) AS (SELECT unnest(suspects)
          UNION SELECT unnest(ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = id)) FROM below)
        SELECT id FROM below
      LOOP
        SELECT relreplident = 'f' AS whole, format('%I.%I', nspname, relname) AS name,
          ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = rel AND attgenerated <> '' AND NOT attisdropped) AS generated,
          (SELECT (indkey::int2[])[0:indnkeyatts - 1] FROM pg_index WHERE indrelid = rel AND indisvalid AND indimmediate
            AND (relreplident IN ('d', 'f') AND indisprimary OR relreplident = 'i' AND indisreplident)) AS key
        INTO t FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = rel AND relkind = 'r';
        CONTINUE WHEN NOT FOUND;

        -- A full identity of ours gives way to the primary key, unless a row filter has come to need it.
        IF t.whole AND t.key IS NOT NULL THEN
          others := ARRAY(SELECT to_jsonb(r) FROM pg_publication_rel r JOIN pg_publication p ON p.oid = prpubid
            WHERE prrelid = ANY (rel || ARRAY(SELECT relid::oid FROM pg_partition_ancestors(rel)))
              AND pubname <> 'txcache' AND (pubupdate OR pubdelete));
          IF EXISTS (SELECT FROM unnest(others) o WHERE o ->> 'prattrs' IS NOT NULL)
            OR t.generated <> '{}' AND NOT EXISTS (SELECT FROM unnest(others) o WHERE o ->> 'prqual' IS NOT NULL)
          THEN
            SELECT oid INTO kept FROM pg_proc
            WHERE pronamespace = 'txcache'::regnamespace AND CASE WHEN proname ~ '^wal_[0-9]+_[0-9]+$' THEN
              substr(prosrc, 13)::json -> 'was' ->> 'kind' = 'd' AND (proname = format('wal_%s_%s', pub, rel)
                OR NOT starts_with(proname, format('wal_%s_', pub)) AND substr(prosrc, 13)::json ->> 'table' = t.name) END;
            IF FOUND THEN
              EXECUTE format('DROP FUNCTION %s; ALTER TABLE ONLY %s REPLICA IDENTITY DEFAULT', kept, t.name);
              t.whole := false;
            END IF;
          END IF;
        END IF;

        IF (CASE WHEN t.whole THEN t.generated <> '{}' ELSE t.key IS NULL OR t.key && t.generated END)
          AND EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = pub AND prrelid = rel)
        THEN
          EXECUTE format('ALTER PUBLICATION txcache DROP TABLE ONLY %s', t.name);
        END IF;
      END LOOP;
    END;
  END IF;

  {{template "publish_new.sql"}}
