-- Drops the log's schema if we made it and nothing else has been put in it.

BEGIN
    IF obj_description(to_regnamespace({schema_text}), 'pg_namespace') = {mark_text} THEN
        DROP SCHEMA {schema};
    END IF;
EXCEPTION WHEN dependent_objects_still_exist THEN
END
