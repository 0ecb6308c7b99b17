-- +goose Up
ALTER TABLE items ADD price int DEFAULT 5;

-- +goose Down
ALTER TABLE items DROP price;
