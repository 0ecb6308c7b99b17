-- The session, and what a statement may use without naming a function: user-defined operators
-- and casts (named ''), and collations under which unequal strings can be equal.
SELECT json_build_object(
  'version', current_setting('server_version_num')::int, 'user', current_user, 'sessionuser', session_user,
  'path', current_setting('txcache.path')::text[], 'pathsetting', current_setting('txcache.path_setting'),
  'timezone', current_setting('TimeZone'),
  'hash', CASE WHEN getdatabaseencoding() = ANY ('{UTF8,SQL_ASCII}')
    THEN hashtext(convert_from(decode('$probe', 'hex'), getdatabaseencoding()) COLLATE "C") END,
  'operators', ARRAY(
    SELECT json_build_object('name', o.name, 'left', o.l::int8, 'right', o.r::int8, 'function', o.f::int8,
      'open', ARRAY(SELECT oid::int8 FROM pg_type WHERE oid = ANY (ARRAY[o.l, o.r]) AND typtype = ANY ('{d,p}')),
      'ranks', EXISTS (SELECT FROM pg_amop WHERE amopopr = o.id AND amoppurpose = 'o' AND amopmethod >= 16384),
      'library', (SELECT probin FROM pg_proc WHERE oid = o.f),
      'believed', o.f = 0 OR (SELECT provolatile = 'i' AND (oid < 16384 OR prolang = 13) FROM pg_proc WHERE oid = o.f))
    FROM (SELECT oid, oprname, oprleft, oprright, oprcode::oid FROM pg_operator WHERE oid >= 16384 AND oprcode <> 0
      UNION ALL SELECT 0, '', castsource, casttarget, castfunc FROM pg_cast WHERE oid >= 16384) o (id, name, l, r, f)),
  'loose', (SELECT json_object_agg(oid, collname) FROM pg_collation WHERE oid >= 16384 AND NOT collisdeterministic))
