{{- /*
Whether the database is to have event triggers. Every dump has them and only a superuser
can restore them, so by default they must not stand in the way of an ordinary owner. But
under the WAL feed they also keep migrations from breaking writes, so those that exist stay.
*/ -}}
CASE WHEN pg_catalog.current_setting('txcache.event_triggers', true) = ANY ('{on,off}')
    THEN pg_catalog.current_setting('txcache.event_triggers', true) = 'on'
    ELSE EXISTS (
      SELECT FROM pg_catalog.pg_database JOIN pg_catalog.pg_roles dba ON dba.oid = datdba
      WHERE datname = pg_catalog.current_database() AND dba.rolsuper)
      OR EXISTS (SELECT FROM pg_catalog.pg_event_trigger WHERE evtname = 'txcache_ddl') AND EXISTS (
        SELECT FROM pg_catalog.pg_proc JOIN pg_catalog.pg_namespace home ON home.oid = pronamespace
        WHERE proname = 'wal_format' AND home.nspname = 'txcache') END
{{- "" -}}
