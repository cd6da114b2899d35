CREATE TABLE IF NOT EXISTS {watches} (
    name         TEXT NOT NULL PRIMARY KEY,
    namespace    TEXT NOT NULL,
    table_schema TEXT NOT NULL,
    table_name   TEXT NOT NULL,
    columns      TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS {cursors} (
    group_name  TEXT   NOT NULL,
    namespace   TEXT   NOT NULL,
    era         TEXT   NOT NULL DEFAULT '',
    fingerprint TEXT   NOT NULL DEFAULT '',
    snapshot    TEXT   NOT NULL DEFAULT '',
    saved_at    BIGINT NOT NULL DEFAULT 0,
    leader      BIGINT NOT NULL DEFAULT 0,
    led_until   BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (group_name, namespace)
);
CREATE TABLE IF NOT EXISTS {pruning} (
    id        BIGINT NOT NULL PRIMARY KEY,
    horizon   BIGINT NOT NULL,
    mark      BIGINT NOT NULL,
    marked_at BIGINT NOT NULL
);
