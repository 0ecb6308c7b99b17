-- name: GetUser :one
SELECT * FROM users WHERE id = $1;

-- name: ListItems :many
SELECT * FROM items WHERE user_id = ANY (@users::bigint[]) ORDER BY id;

-- name: RenameItem :exec
UPDATE items SET name = $2 WHERE id = $1;
