CREATE TABLE categories (id int PRIMARY KEY, name text NOT NULL);
CREATE TABLE regions (id int PRIMARY KEY, name text NOT NULL);

CREATE TABLE users (
	id serial PRIMARY KEY,
	nickname text NOT NULL,
	email text NOT NULL,
	region int NOT NULL,
	rating int NOT NULL DEFAULT 0,
	comments int NOT NULL DEFAULT 0,
	joined timestamptz NOT NULL DEFAULT now()
) WITH (fillfactor = 90);

-- An item repeats its seller's region, so that a search needs only one index.
CREATE TABLE items (
	id serial PRIMARY KEY,
	name text NOT NULL,
	description text NOT NULL,
	seller int NOT NULL,
	category int NOT NULL,
	region int NOT NULL,
	price int NOT NULL,
	bids int NOT NULL DEFAULT 0,
	ends timestamptz NOT NULL DEFAULT now() + '7 days'
) WITH (fillfactor = 90);

-- The bids on an item are numbered from 1, and so are the comments about a user.
CREATE TABLE bids (
	item int NOT NULL,
	number int NOT NULL,
	bidder int NOT NULL,
	amount int NOT NULL,
	placed timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE comments (
	about int NOT NULL,
	number int NOT NULL,
	author int NOT NULL,
	rating int NOT NULL,
	body text NOT NULL,
	written timestamptz NOT NULL DEFAULT now()
);

SELECT setseed(0.5);

INSERT INTO categories SELECT i, 'Category ' || i FROM generate_series(1, {categories}) i;
INSERT INTO regions SELECT i, 'Region ' || i FROM generate_series(1, {regions}) i;

INSERT INTO users (nickname, email, region, rating, comments)
SELECT 'user' || i, 'user' || i || '@example.com', 1 + floor(random() * {regions}), i % 5, i % 5
FROM generate_series(1, {users}) i;

INSERT INTO items (name, description, seller, category, region, price, bids, ends)
SELECT 'Item ' || i, repeat(md5(i::text) || ' ', 5 + i % 20), seller, category, region, 100 + 5 * bids, bids, ends
FROM (
	SELECT i, 1 + floor(random() * {users})::int AS seller, 1 + floor(random() * {categories}) AS category,
		floor(random() * 21)::int AS bids, now() + random() * '7 days'::interval AS ends
	FROM generate_series(1, {items}) i
) item JOIN users ON users.id = seller
ORDER BY i;

INSERT INTO bids (item, number, bidder, amount)
SELECT id, n, 1 + floor(random() * {users}), 100 + 5 * n FROM items, generate_series(1, bids) n;

INSERT INTO comments (about, number, author, rating, body)
SELECT id, n, 1 + floor(random() * {users}), 1, repeat(md5(id::text) || ' ', 3) FROM users, generate_series(1, comments) n;

ALTER TABLE bids ADD PRIMARY KEY (item, number);
ALTER TABLE comments ADD PRIMARY KEY (about, number);
CREATE INDEX ON items (category, ends);
CREATE INDEX ON items (category, region, ends);
CREATE INDEX ON items (seller);
