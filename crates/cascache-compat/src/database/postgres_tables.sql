CREATE TABLE users (id BIGINT PRIMARY KEY, org TEXT NOT NULL, name TEXT UNIQUE, plan TEXT);

-- Each partition gets triggers of its own.
CREATE TABLE settings (id BIGINT PRIMARY KEY, theme TEXT) PARTITION BY RANGE (id);
CREATE TABLE early_settings PARTITION OF settings FOR VALUES FROM (0) TO (10);
CREATE TABLE other_settings PARTITION OF settings DEFAULT;
