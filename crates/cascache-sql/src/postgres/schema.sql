-- Creates the log's schema if it is missing. `IF NOT EXISTS` would ask for the right to create one
-- even where it is there. The comment tells a later removal that the schema is ours.

BEGIN
    IF to_regnamespace({schema_text}) IS NULL THEN
        CREATE SCHEMA {schema};
        COMMENT ON SCHEMA {schema} IS {mark_text};
    END IF;
END
