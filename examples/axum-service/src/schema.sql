-- The blog's tables. The lock lets replicas start together.
SELECT pg_advisory_xact_lock(1);
CREATE TABLE IF NOT EXISTS users (
    id bigint PRIMARY KEY,
    name text NOT NULL,
    last_seen_at timestamptz
);
CREATE TABLE IF NOT EXISTS articles (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    slug text NOT NULL UNIQUE,
    author_id bigint NOT NULL REFERENCES users ON DELETE CASCADE,
    title text NOT NULL,
    body text NOT NULL,
    tags text[] NOT NULL,
    UNIQUE (author_id, id)
);
CREATE TABLE IF NOT EXISTS favourites (
    article_id bigint REFERENCES articles ON DELETE CASCADE,
    user_id bigint REFERENCES users ON DELETE CASCADE,
    PRIMARY KEY (article_id, user_id)
);
