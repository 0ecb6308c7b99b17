CREATE SCHEMA IF NOT EXISTS board;

CREATE TABLE IF NOT EXISTS board.topics (
  id    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  title text NOT NULL
);

CREATE TABLE IF NOT EXISTS board.posts (
  id    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  topic bigint NOT NULL REFERENCES board.topics,
  body  text NOT NULL
);

-- The index also makes topic a key: a post invalidates only its own topic's page.
CREATE INDEX IF NOT EXISTS posts_topic ON board.posts (topic);
