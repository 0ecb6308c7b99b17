-- Publishes a table that was just created or attached, if one of its family is published or
  -- Install was asked for all.
  IF TG_EVENT = 'ddl_command_end' AND TG_TAG IN ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'CREATE SCHEMA', 'ALTER TABLE')
    AND to_regproc('txcache.wal_format') IS NOT NULL
  THEN
    DECLARE
      pub oid := (SELECT oid FROM pg_publication WHERE pubname = 'txcache');
      patience text := current_setting('lock_timeout');
      rel oid;
      t record;
      kin record;
      whole bool;
      entry jsonb;
    BEGIN
      FOREACH rel IN ARRAY ARRAY(
        WITH RECURSIVE command AS (
          SELECT objid, command_tag <> 'ALTER TABLE' AS created FROM pg_event_trigger_ddl_commands()
          WHERE object_type = 'table' AND NOT in_extension AND pub IS NOT NULL
            AND current_setting('check_function_bodies')::bool -- off in a restore, which brings its own list
        ), arrived (id) AS (
          SELECT objid FROM command WHERE created
          UNION SELECT unnest(ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = objid AND age(xmin) <= 0)) FROM command
          UNION SELECT unnest(ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = id)) FROM arrived
        )
        SELECT id FROM arrived)
      LOOP
        SELECT relreplident AS identity, relispartition, format('%I.%I', nspname, relname) AS name,
          ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = rel AND attgenerated <> '' AND NOT attisdropped) AS generated,
          (SELECT (indkey::int2[])[0:indnkeyatts - 1] FROM pg_index WHERE indrelid = rel AND indisvalid AND indimmediate
            AND (relreplident = 'd' AND indisprimary OR relreplident = 'i' AND indisreplident)) AS key
        INTO t FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE c.oid = rel AND relkind = 'r' AND relpersistence = 'p' AND nspname <> 'txcache'
          AND NOT EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = rel AND prpubid = pub);
        CONTINUE WHEN NOT FOUND;

        WITH RECURSIVE above (id) AS (
          SELECT rel UNION SELECT unnest(ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = id)) FROM above
        ), family (id) AS (
          SELECT id FROM above UNION SELECT unnest(ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = id)) FROM family
        )
        SELECT (SELECT relreplident <> 'f' FROM pg_class WHERE oid = id) AS keyed, substr(source, 13) AS entry
        INTO kin FROM family LEFT JOIN LATERAL (
          SELECT prosrc FROM pg_proc WHERE proname = format('wal_%s_%s', pub, id)::name AND pronamespace = 'txcache'::regnamespace
          LIMIT 1) r (source) ON true
        WHERE id <> rel AND EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = id AND prpubid = pub)
        ORDER BY strpos(source, '"keys":') > 0 DESC NULLS LAST, id DESC LIMIT 1;
        CONTINUE WHEN NOT FOUND AND (SELECT prosrc <> 'SELECT 1 -- all' FROM pg_proc WHERE oid = to_regproc('txcache.wal_format'));

        -- As Install would choose, but that the identity of a table in a user's publication stays.
        whole := t.identity = 'f' OR t.generated = '{}' AND (t.key IS NULL OR t.identity = 'd' AND kin.keyed IS NOT TRUE) AND NOT EXISTS (
          SELECT FROM pg_publication p, pg_get_publication_tables(pubname) theirs WHERE p.oid <> pub AND (pubupdate OR pubdelete)
            AND theirs.relid = ANY (rel || ARRAY(SELECT relid::oid FROM pg_partition_ancestors(rel))));
        CONTINUE WHEN (CASE WHEN whole THEN t.generated <> '{}' ELSE t.key IS NULL OR t.key && t.generated END);

        BEGIN
          -- A partition takes another's keys, which go by column name. Any other table is
          -- tracked as a whole, since its indexes are yet to come.
          entry := coalesce(CASE WHEN t.relispartition THEN kin.entry::jsonb - 'was' END, '{"format": 1, "coarse": true}')
            || jsonb_build_object('table', t.name);
          PERFORM set_config('lock_timeout', '50ms', true); -- another transaction may be adding to the publication
          EXECUTE format('LOCK TABLE ONLY %s IN ACCESS EXCLUSIVE MODE', t.name);
          IF whole AND t.identity <> 'f' THEN
            entry := entry || jsonb_build_object('was', jsonb_build_object('kind', t.identity));
            EXECUTE format('ALTER TABLE ONLY %s REPLICA IDENTITY FULL', t.name);
          END IF;
          EXECUTE format('ALTER PUBLICATION txcache ADD TABLE ONLY %s', t.name);
          EXECUTE format('CREATE OR REPLACE FUNCTION %s.wal_%s_%s() RETURNS int LANGUAGE sql AS %L', 'txcache', pub, rel,
            'SELECT 1 -- ' || entry::text);
          PERFORM set_config('lock_timeout', patience, true);
        EXCEPTION WHEN OTHERS THEN
          RAISE LOG 'txcache: % is not published: %', t.name, SQLERRM;
        END;
      END LOOP;
    END;
  END IF;
