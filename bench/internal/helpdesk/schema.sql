CREATE TYPE status AS ENUM ('open', 'waiting', 'closed');
CREATE TYPE kind AS ENUM ('customer', 'agent');

CREATE TABLE settings (name text PRIMARY KEY, value text NOT NULL);
CREATE TABLE teams (id uuid PRIMARY KEY, name text NOT NULL);

CREATE TABLE people (
	id uuid PRIMARY KEY,
	name text NOT NULL,
	email text NOT NULL UNIQUE,
	kind kind NOT NULL,
	joined timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE sessions (token text PRIMARY KEY, person uuid NOT NULL, expires timestamptz NOT NULL) WITH (fillfactor = 90);

-- The replies to a ticket are numbered from 1.
CREATE TABLE tickets (
	id uuid PRIMARY KEY,
	team uuid NOT NULL,
	requester uuid NOT NULL,
	subject text NOT NULL,
	body text NOT NULL,
	status status NOT NULL,
	replies int NOT NULL,
	opened timestamptz NOT NULL,
	updated timestamptz NOT NULL DEFAULT now()
) WITH (fillfactor = 90);

CREATE TABLE replies (
	ticket uuid NOT NULL,
	number int NOT NULL,
	author uuid NOT NULL,
	body text NOT NULL,
	written timestamptz NOT NULL DEFAULT now()
);

SELECT setseed(0.5);

-- The id of row i is the MD5 of i.
INSERT INTO settings VALUES ('title', 'Help desk');
INSERT INTO teams SELECT md5(i::text)::uuid, 'Team ' || i FROM generate_series(1, {teams}) i;

INSERT INTO people (id, name, email, kind)
SELECT md5(i::text)::uuid, 'Person ' || i, 'person' || i || '@example.com', CASE i % 10 WHEN 0 THEN 'agent' ELSE 'customer' END::kind
FROM generate_series(1, {people}) i;

INSERT INTO sessions SELECT 'session-' || i, md5(i::text)::uuid, now() + '1 day' FROM generate_series(1, {people}) i;

INSERT INTO tickets (id, team, requester, subject, body, status, replies, opened)
SELECT md5(i::text)::uuid, md5((1 + floor(random() * {teams}))::text)::uuid, md5((1 + floor(random() * {people}))::text)::uuid,
	'Ticket ' || i, repeat(md5(i::text) || ' ', 5 + i % 10), (enum_range(NULL::status))[1 + i % 3], i % 7,
	timestamptz '2024-01-01 00:00Z' + random() * interval '365 days'
FROM generate_series(1, {tickets}) i;

INSERT INTO replies (ticket, number, author, body)
SELECT id, n, md5((1 + floor(random() * {people}))::text)::uuid, repeat(md5(n::text) || ' ', 4) FROM tickets, generate_series(1, replies) n;

ALTER TABLE replies ADD PRIMARY KEY (ticket, number);
CREATE INDEX ON tickets (team, status, opened);
CREATE INDEX ON tickets (requester);
