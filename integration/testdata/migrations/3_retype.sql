-- +goose Up
ALTER TABLE items RENAME id TO number;
ALTER TABLE items ALTER number TYPE bigint, ALTER price TYPE numeric(8, 2);
INSERT INTO items VALUES (2, 'desk', 7);

-- +goose Down
DELETE FROM items WHERE number = 2;
ALTER TABLE items ALTER number TYPE int, ALTER price TYPE int;
ALTER TABLE items RENAME number TO id;
