-- The schema and its tables. Once they exist, this file locks none of them.
DO $$
DECLARE
  home pg_namespace;
  installed int;
  stray record;
BEGIN
  SELECT * INTO home FROM pg_namespace WHERE nspname = 'txcache';
  IF FOUND THEN
    SELECT substring(prosrc FROM '^SELECT (\d+) -- txcache ')::int INTO installed
    FROM pg_proc WHERE pronamespace = home.oid AND proname = 'format';
    IF installed IS DISTINCT FROM {{.Format}} THEN
      RAISE 'txcache: schema txcache does not hold format {{.Format}} of the feed';
    ELSIF pg_get_userbyid(home.nspowner) <> current_user THEN
      RAISE 'txcache: run this as %, who owns schema txcache', home.nspowner::regrole;
    END IF;
  ELSE
    CREATE SCHEMA txcache;
    COMMENT ON SCHEMA txcache IS 'The change feed of txcache. Remove it with: txcache uninstall';
  END IF;

  CREATE OR REPLACE FUNCTION txcache.format() RETURNS int LANGUAGE sql IMMUTABLE
  AS 'SELECT {{.Format}} -- txcache {{.Revision}}';

  IF to_regclass('txcache.log') IS NULL THEN
    CREATE UNLOGGED TABLE txcache.log (
      xid xid8 NOT NULL, -- the writer
      rel oid NOT NULL, -- the table, or 0 for a schema change
      cols int8 NOT NULL, -- a bit for each changed column
      keys int4[] -- hashes of the rows' keys, or NULL for all rows
    ) WITH (
      autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000,
      autovacuum_vacuum_cost_delay = 0,
      -- Truncation would lock writers out, and each ANALYZE would make them replan.
      vacuum_truncate = off, toast.vacuum_truncate = off,
      autovacuum_analyze_threshold = 2000000000
    );
    ALTER TABLE txcache.log ALTER keys SET STORAGE EXTERNAL;
    CREATE INDEX log_xid ON txcache.log (xid);
    -- Default privileges must not show the keys to anyone.
    FOR stray IN
      SELECT DISTINCT grantee FROM pg_class, aclexplode(relacl)
      WHERE oid = 'txcache.log'::regclass AND grantee <> relowner
    LOOP
      EXECUTE format('REVOKE ALL ON txcache.log FROM %s',
        CASE stray.grantee WHEN 0 THEN 'PUBLIC' ELSE stray.grantee::regrole::text END);
    END LOOP;
  END IF;

  -- One row, which a crash removes together with the log. See txcache.trim.
  IF to_regclass('txcache.retention') IS NULL THEN
    CREATE UNLOGGED TABLE txcache.retention (
      born xid8 NOT NULL DEFAULT pg_current_xact_id(),
      horizon xid8 NOT NULL DEFAULT '0', -- log rows below it may be gone
      swept xid8 NOT NULL DEFAULT '0', -- log rows below it are gone,
      straggler xid8, -- except those from here on that were uncommitted then
      sweep_tick int8 NOT NULL DEFAULT 0, -- when swept fell behind horizon
      mark xid8 NOT NULL DEFAULT '0', -- the next horizon by age
      mark_tick int8 NOT NULL DEFAULT 0,
      mark_time timestamptz NOT NULL DEFAULT clock_timestamp(),
      cap xid8 NOT NULL DEFAULT '0', -- the next horizon by size
      cap_tick int8 NOT NULL DEFAULT 0
    ) WITH (vacuum_truncate = off);
    INSERT INTO txcache.retention DEFAULT VALUES;
  END IF;

  -- Sequences serve as variables that are outside any transaction.
  IF to_regclass('txcache.ticks') IS NULL THEN
    CREATE SEQUENCE txcache.ticks;
  END IF;
  IF to_regclass('txcache.trimmer') IS NULL THEN
    CREATE SEQUENCE txcache.trimmer;
  END IF;
END
$$;
