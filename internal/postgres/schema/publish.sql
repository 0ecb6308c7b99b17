-- The WAL feed's publication. It lists tables one by one: one for all tables, or for a
-- partitioned table, would make UPDATE fail on a new table that has no primary key.
DO $$
BEGIN
  IF NOT EXISTS (SELECT FROM pg_publication WHERE pubname = 'txcache') THEN
    CREATE PUBLICATION txcache;
  ELSIF to_regproc('txcache.wal_format') IS NULL THEN
    RAISE 'txcache: publication txcache was not made by txcache; rename it';
  END IF;
  ALTER PUBLICATION txcache SET (publish = 'insert, update, delete, truncate', publish_via_partition_root = false);
  IF current_setting('server_version_num')::int >= 180000 THEN
    ALTER PUBLICATION txcache SET (publish_generated_columns = stored);
  END IF;
  IF to_regproc('txcache.wal_format') IS NULL THEN
    CREATE FUNCTION txcache.wal_format() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
  END IF;
END
$$;
