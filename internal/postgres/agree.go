package postgres

import (
	"context"
	"strings"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A guard finds the catalog rows that were replaced since the pin, but cannot see
// those that were added, nor the versions of roles. If such a change is undone
// before the next pin, the feed never hears of it either, and an entry made
// meanwhile would be wrong for good.
//
// So an analysis is kept only if the functions that ask the newest catalog agree
// with the rows in the pin. From then on, the guard's print notices when their
// answers change.

var reasonDisagrees = upstream.Reason{Kind: "analysis failed", Detail: "roles or functions have changed since the snapshot"}

// Before PostgreSQL 16 a membership has no options.
const (
	// rightsAgreeSQL is about the role's name, the roles whose rights it has, whether
	// policies apply to it, and whether a function's name is still its alone.
	rightsAgreeSQL = `WITH RECURSIVE me AS (SELECT * FROM pg_catalog.pg_roles WHERE rolname = current_user),
	held (id) AS (SELECT oid FROM me UNION SELECT roleid FROM held JOIN pg_catalog.pg_auth_members m ON member = id
		WHERE coalesce(pg_catalog.to_json(m) ->> 'inherit_option' = 'true', (SELECT rolinherit FROM pg_catalog.pg_roles WHERE oid = id)))
	SELECT FROM me WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_roles r WHERE r.rolname <> 'pg_database_owner'
		AND pg_catalog.pg_has_role(r.oid, 'USAGE') <> (me.rolsuper OR r.oid IN (SELECT id FROM held)))
	AND NOT EXISTS (SELECT FROM pg_catalog.pg_class c WHERE c.oid = ANY ($1) AND relrowsecurity AND pg_catalog.row_security_active(c.oid) =
		(me.rolsuper OR me.rolbypassrls OR NOT relforcerowsecurity AND pg_catalog.pg_has_role(relowner, 'USAGE')))
	AND NOT EXISTS (SELECT FROM pg_catalog.pg_proc p WHERE p.oid = ANY ($2)
		AND (SELECT nspname FROM pg_catalog.pg_namespace WHERE oid = pronamespace) = ANY (pg_catalog.current_schemas(true))
		AND (SELECT pg_catalog.count(*) FROM pg_catalog.pg_proc WHERE proname = p.proname) = 1
		AND p.oid::pg_catalog.regproc::pg_catalog.text <> pg_catalog.quote_ident(proname))`

	// roleAgreesSQL is about whether the session may become the role that it has.
	roleAgreesSQL = `WITH RECURSIVE able (id) AS (SELECT oid FROM pg_catalog.pg_roles
		WHERE rolname = current_user AND oid = pg_catalog.to_regrole(pg_catalog.quote_ident(current_user))
		UNION SELECT member FROM able JOIN pg_catalog.pg_auth_members m ON roleid = id
		WHERE coalesce(pg_catalog.to_json(m) ->> 'set_option' = 'true', true))
	SELECT FROM pg_catalog.pg_roles WHERE rolname = session_user AND (rolsuper OR oid IN (SELECT id FROM able))`
)

// rightsAgree reports whether a is what an analysis at the time of the pin would be.
func (s *Session) rightsAgree(ctx context.Context, a *analysis) (bool, error) {
	return s.agrees(ctx, strings.NewReplacer("$1", wire.OIDs(a.relations), "$2", wire.OIDs(a.Functions)).Replace(rightsAgreeSQL))
}

// agrees reports whether query gives a row. If the server refuses it, it does not.
func (s *Session) agrees(ctx context.Context, query string) (bool, error) {
	results, err := s.askCatalog(ctx, func() string { return "SELECT EXISTS (" + query + ")" })
	if err != nil && !refused(err) {
		return false, err
	}
	r, _ := row(results, 0, 1)
	return r != nil && r[0] == "true", nil
}
