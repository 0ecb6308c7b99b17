CREATE TABLE users (id bigint PRIMARY KEY, name text NOT NULL);
CREATE TABLE items (
    id bigint PRIMARY KEY,
    user_id bigint NOT NULL REFERENCES users,
    name text NOT NULL,
    listed timestamptz NOT NULL DEFAULT '2024-05-06 07:08:09.123456+00',
    note text
);
CREATE INDEX ON items (user_id);

INSERT INTO users VALUES (1, 'ann'), (2, 'bob');
INSERT INTO items (id, user_id, name, note) VALUES (1, 1, 'lamp', NULL), (2, 1, 'desk', 'oak'), (3, 2, 'kite', NULL);
