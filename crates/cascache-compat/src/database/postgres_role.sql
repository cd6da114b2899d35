REVOKE CREATE ON SCHEMA public FROM PUBLIC;
REVOKE TEMPORARY ON DATABASE postgres FROM PUBLIC;
CREATE ROLE service LOGIN;
GRANT SELECT, INSERT, UPDATE, DELETE
    ON users, settings, cascache_log, cascache_watches, cascache_cursors, cascache_pruning
    TO service;
