{{- /* The WAL feed's part of txcache.track_ddl. */ -}}
-- PostgreSQL rejects updates of a published table that has lost its replica identity
  -- or gained a virtual column. The WAL feed gives up such a table.
  IF TG_EVENT = 'ddl_command_end' AND TG_TAG IN ('ALTER TABLE', 'DROP INDEX') AND to_regproc('txcache.wal_format') IS NOT NULL THEN
    FOR blocked IN
      SELECT c.oid FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid JOIN pg_class c ON c.oid = prrelid
      WHERE pubname = 'txcache' AND relkind = 'r' AND CASE relreplident
        WHEN 'f' THEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v' AND NOT attisdropped)
        ELSE NOT EXISTS (
          SELECT FROM pg_index WHERE indrelid = c.oid AND indisvalid AND indimmediate
            AND (relreplident = 'd' AND indisprimary OR relreplident = 'i' AND indisreplident))
        END
    LOOP
      EXECUTE format('ALTER PUBLICATION txcache DROP TABLE ONLY %s', blocked.oid::regclass);
    END LOOP;
  END IF;
