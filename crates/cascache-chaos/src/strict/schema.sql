-- Rows come in groups of four, which share a tag.
CREATE TABLE rows (id int PRIMARY KEY, grp int NOT NULL, counter bigint NOT NULL DEFAULT 0);

-- A row's version is `base + counter`. A crash or a failover can set counters back, and it empties
-- this table, since it is unlogged. Nothing is then loaded or written until the run has put in a
-- higher base. So versions only rise, and each tells which life of the database it was read from.
CREATE UNLOGGED TABLE life (base bigint NOT NULL);

-- Each link leads to one row, and never changes. So only the row that a joined value names can end it.
CREATE TABLE links (id int PRIMARY KEY, row_id int NOT NULL);
