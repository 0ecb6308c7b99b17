-- What a statement may use without naming a function: user-defined operators and
-- casts (named ''), and collations under which unequal strings can be equal.
SELECT json_build_object(
  'operators', ARRAY(
    SELECT json_build_object('name', o.name, 'left', o.l::int8, 'right', o.r::int8, 'function', o.f::int8,
      'believed', (SELECT provolatile = 'i' AND (oid < 16384 OR prolang = 13) FROM pg_proc WHERE oid = o.f))
    FROM (SELECT oprname, oprleft, oprright, oprcode::oid FROM pg_operator WHERE oid >= 16384 AND oprcode <> 0
      UNION ALL SELECT '', castsource, casttarget, castfunc FROM pg_cast WHERE oid >= 16384 AND castfunc <> 0) o (name, l, r, f)),
  'loose', (SELECT json_object_agg(oid, collname) FROM pg_collation WHERE oid >= 16384 AND NOT collisdeterministic))
