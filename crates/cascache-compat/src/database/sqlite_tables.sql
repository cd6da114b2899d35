PRAGMA journal_mode = WAL;

-- Each unique column shows in the triggers, for the sake of OR REPLACE.
CREATE TABLE users (id BIGINT PRIMARY KEY, org TEXT NOT NULL, name TEXT UNIQUE, plan TEXT);
CREATE TABLE settings (id INTEGER PRIMARY KEY, theme TEXT);
