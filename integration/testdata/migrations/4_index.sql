-- +goose NO TRANSACTION
-- +goose Up
CREATE INDEX CONCURRENTLY items_name ON items (name);
UPDATE items SET name = upper(name);

-- +goose Down
UPDATE items SET name = lower(name);
DROP INDEX items_name;
