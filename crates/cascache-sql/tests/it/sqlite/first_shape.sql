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

DROP TRIGGER IF EXISTS cascache_c6bb8942d456_insert;
DROP TRIGGER IF EXISTS cascache_c6bb8942d456_update;
DROP TRIGGER IF EXISTS cascache_c6bb8942d456_delete;
DROP TRIGGER IF EXISTS cascache_c6bb8942d456_insert_over;
DROP TRIGGER IF EXISTS cascache_c6bb8942d456_update_over;
CREATE TRIGGER cascache_c6bb8942d456_insert AFTER INSERT ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(NEW."id" AS TEXT)) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
CREATE TRIGGER cascache_c6bb8942d456_update AFTER UPDATE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(OLD."id" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT (CAST(NEW."id" AS TEXT)) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
CREATE TRIGGER cascache_c6bb8942d456_delete AFTER DELETE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(OLD."id" AS TEXT)) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
CREATE TRIGGER cascache_c6bb8942d456_insert_over BEFORE INSERT ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(clashing."id" AS TEXT)) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_)
    ) WHERE spelling IS NOT NULL;
END;
CREATE TRIGGER cascache_c6bb8942d456_update_over BEFORE UPDATE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'key', spelling FROM (
        SELECT (CAST(clashing."id" AS TEXT)) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_) AND clashing._rowid_ <> OLD._rowid_
    ) WHERE spelling IS NOT NULL;
END;
DELETE FROM cascache_watches WHERE name = 'cascache_c6bb8942d456';
INSERT INTO cascache_watches (name, namespace, table_schema, table_name, columns)
    VALUES ('cascache_c6bb8942d456', 'user', 'main', 'users', json_array('id'));

DROP TRIGGER IF EXISTS cascache_68754d20002e_insert;
DROP TRIGGER IF EXISTS cascache_68754d20002e_update;
DROP TRIGGER IF EXISTS cascache_68754d20002e_delete;
DROP TRIGGER IF EXISTS cascache_68754d20002e_insert_over;
DROP TRIGGER IF EXISTS cascache_68754d20002e_update_over;
CREATE TRIGGER cascache_68754d20002e_insert AFTER INSERT ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(NEW."org" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || replace(replace(CAST(NEW."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
CREATE TRIGGER cascache_68754d20002e_update AFTER UPDATE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(OLD."org" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || replace(replace(CAST(OLD."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || CAST(NEW."org" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || replace(replace(CAST(NEW."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
CREATE TRIGGER cascache_68754d20002e_delete AFTER DELETE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(OLD."org" AS TEXT)) COLLATE BINARY AS spelling
        UNION SELECT ('org:' || replace(replace(CAST(OLD."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling
    ) WHERE spelling IS NOT NULL;
END;
CREATE TRIGGER cascache_68754d20002e_insert_over BEFORE INSERT ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(clashing."org" AS TEXT)) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_)
        UNION SELECT ('org:' || replace(replace(CAST(clashing."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_)
    ) WHERE spelling IS NOT NULL;
END;
CREATE TRIGGER cascache_68754d20002e_update_over BEFORE UPDATE ON "users" BEGIN
    INSERT INTO cascache_log (namespace, kind, name) SELECT 'user', 'tag', spelling FROM (
        SELECT ('org:' || CAST(clashing."org" AS TEXT)) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_) AND clashing._rowid_ <> OLD._rowid_
        UNION SELECT ('org:' || replace(replace(CAST(clashing."org" AS TEXT), '\', '\\'), ':', '\:')) COLLATE BINARY AS spelling FROM "users" AS clashing WHERE ((clashing."id" = NEW."id" COLLATE "BINARY") OR clashing._rowid_ = NEW._rowid_) AND clashing._rowid_ <> OLD._rowid_
    ) WHERE spelling IS NOT NULL;
END;
DELETE FROM cascache_watches WHERE name = 'cascache_68754d20002e';
INSERT INTO cascache_watches (name, namespace, table_schema, table_name, columns)
    VALUES ('cascache_68754d20002e', 'user', 'main', 'users', json_array('org'));
