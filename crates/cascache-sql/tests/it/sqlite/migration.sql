CREATE TABLE IF NOT EXISTS cascache_log (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    namespace TEXT NOT NULL,
    kind      TEXT NOT NULL,
    name      TEXT
);
CREATE TABLE IF NOT EXISTS cascache_watches (
    name         TEXT NOT NULL PRIMARY KEY,
    namespace    TEXT NOT NULL,
    table_schema TEXT NOT NULL,
    table_name   TEXT NOT NULL,
    columns      TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS cascache_cursors (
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
CREATE TABLE IF NOT EXISTS cascache_pruning (
    id        BIGINT NOT NULL PRIMARY KEY,
    horizon   BIGINT NOT NULL,
    mark      BIGINT NOT NULL,
    marked_at BIGINT NOT NULL
);

DROP TRIGGER IF EXISTS cascache_wb14a5698891_rule;
CREATE TRIGGER cascache_wb14a5698891_rule BEFORE UPDATE ON cascache_watches WHEN 0 BEGIN
    SELECT '{"schema": "main", "table": "users", "cache": "user", "kind": "key", "template": "{id}", "columns": {"id": "text"}}';
END;
DROP TRIGGER IF EXISTS cascache_wb14a5698891_insert;
CREATE TRIGGER cascache_wb14a5698891_insert AFTER INSERT ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(NEW."id" AS TEXT)) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
DROP TRIGGER IF EXISTS cascache_wb14a5698891_update;
CREATE TRIGGER cascache_wb14a5698891_update AFTER UPDATE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(OLD."id" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT (CAST(NEW."id" AS TEXT)) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
DROP TRIGGER IF EXISTS cascache_wb14a5698891_delete;
CREATE TRIGGER cascache_wb14a5698891_delete AFTER DELETE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(OLD."id" AS TEXT)) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
DROP TRIGGER IF EXISTS cascache_wb14a5698891_insert_over;
CREATE TRIGGER cascache_wb14a5698891_insert_over BEFORE INSERT ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(clashing."id" AS TEXT)) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE (clashing._rowid_ = NEW._rowid_)
    ) WHERE spelling IS NOT NULL;
END;
DROP TRIGGER IF EXISTS cascache_wb14a5698891_update_over;
CREATE TRIGGER cascache_wb14a5698891_update_over BEFORE UPDATE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(clashing."id" AS TEXT)) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE (clashing._rowid_ = NEW._rowid_) AND (clashing._rowid_ <> OLD._rowid_ COLLATE BINARY)
    ) WHERE spelling IS NOT NULL;
END;
DELETE FROM cascache_watches WHERE name = 'cascache_wb14a5698891';
INSERT INTO cascache_watches (name, namespace, table_schema, table_name, columns)
    VALUES ('cascache_wb14a5698891', 'user', 'main', 'users', json_array('id'));

DROP TRIGGER IF EXISTS cascache_w4328a9a1514_rule;
CREATE TRIGGER cascache_w4328a9a1514_rule BEFORE UPDATE ON cascache_watches WHEN 0 BEGIN
    SELECT '{"schema": "main", "table": "users", "cache": "user", "kind": "tag", "template": "org:{org}", "columns": {"org": "text"}}';
END;
DROP TRIGGER IF EXISTS cascache_w4328a9a1514_insert;
CREATE TRIGGER cascache_w4328a9a1514_insert AFTER INSERT ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(NEW."org" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || replace(replace(CAST(NEW."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
DROP TRIGGER IF EXISTS cascache_w4328a9a1514_update;
CREATE TRIGGER cascache_w4328a9a1514_update AFTER UPDATE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(OLD."org" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || replace(replace(CAST(OLD."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || CAST(NEW."org" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || replace(replace(CAST(NEW."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
DROP TRIGGER IF EXISTS cascache_w4328a9a1514_delete;
CREATE TRIGGER cascache_w4328a9a1514_delete AFTER DELETE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(OLD."org" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || replace(replace(CAST(OLD."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
DROP TRIGGER IF EXISTS cascache_w4328a9a1514_insert_over;
CREATE TRIGGER cascache_w4328a9a1514_insert_over BEFORE INSERT ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(clashing."org" AS TEXT)) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_)
        UNION SELECT ('org:' || replace(replace(CAST(clashing."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_)
    ) WHERE spelling IS NOT NULL;
END;
DROP TRIGGER IF EXISTS cascache_w4328a9a1514_update_over;
CREATE TRIGGER cascache_w4328a9a1514_update_over BEFORE UPDATE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(clashing."org" AS TEXT)) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_) AND (clashing._rowid_ <> OLD._rowid_ COLLATE BINARY)
        UNION SELECT ('org:' || replace(replace(CAST(clashing."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_) AND (clashing._rowid_ <> OLD._rowid_ COLLATE BINARY)
    ) WHERE spelling IS NOT NULL;
END;
DELETE FROM cascache_watches WHERE name = 'cascache_w4328a9a1514';
INSERT INTO cascache_watches (name, namespace, table_schema, table_name, columns)
    VALUES ('cascache_w4328a9a1514', 'user', 'main', 'users', json_array('org'));
