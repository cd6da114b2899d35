-- The body of a rule's trigger function. It runs as its owner, so a writer needs no right on the log.
--
-- It names columns and the log only in text, so no migration has to wait for it, and it must cope
-- with whatever a migration leaves:
--   * Without a log that it can write to, it does nothing. The catalog check then stops the hits.
--   * On a table that has been renamed, or that somebody else has put it on, it clears the cache and
--     reads nothing: the casts of that table's types would run with our rights.
--   * After a column was renamed, or was given another type since this session planned the first
--     attempt, the second attempt plans afresh.
--   * If that fails too, the write clears the cache.
-- Neither attempt writes, so neither takes a transaction id of its own.

-- rule: {record}
#variable_conflict use_column
DECLARE
    was text[];
    becomes text[];
    query text;
BEGIN
    IF has_schema_privilege(to_regnamespace({schema_text}), 'USAGE') IS NOT TRUE THEN
        RETURN NULL;
    ELSIF has_table_privilege(to_regclass({log_text}), 'INSERT') IS NOT TRUE THEN
        RETURN NULL;
    ELSIF TG_OP = 'TRUNCATE' THEN
        INSERT INTO {log} (namespace, kind, name) VALUES ({namespace}, 'clear', '');
        RETURN NULL;
    ELSIF TG_TABLE_SCHEMA <> {home_text} OR TG_TABLE_NAME <> {name_text} THEN
        PERFORM FROM pg_partition_ancestors(TG_RELID)
        JOIN pg_class c ON c.oid = relid JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = {home_text} AND relname = {name_text};
        IF NOT FOUND THEN
            INSERT INTO {log} (namespace, kind, name) VALUES ({namespace}, 'clear', '');
            RETURN NULL;
        END IF;
    END IF;
    BEGIN
        IF TG_OP <> 'INSERT' THEN was := {old_names}; END IF;
        IF TG_OP <> 'DELETE' THEN becomes := {new_names}; END IF;
    EXCEPTION WHEN OTHERS THEN
        BEGIN
            SELECT format('SELECT %s FROM (SELECT %s) AS new', {new_names_text},
                string_agg(format('($1).%I AS %I', coalesce(attname::text, wanted), wanted), ', '))
            INTO query
            FROM unnest({columns}) AS wanted
            LEFT JOIN (SELECT columns::jsonb -> 0 FROM {watches} WHERE name = '{name}') AS seen (ids)
                ON (ids ->> 'function')::oid = to_regprocedure({function_text})
            LEFT JOIN pg_attribute
                ON attrelid = (ids ->> 'table')::oid AND attnum = (ids -> 'columns' ->> wanted)::int;
            IF TG_OP <> 'INSERT' THEN EXECUTE query INTO was USING OLD; END IF;
            IF TG_OP <> 'DELETE' THEN EXECUTE query INTO becomes USING NEW; END IF;
        EXCEPTION WHEN OTHERS THEN
            INSERT INTO {log} (namespace, kind, name) VALUES ({namespace}, 'clear', '');
            RETURN NULL;
        END;
    END;
    was := was || becomes;
    IF was[1] = ALL (was) AND was[1] IS NOT NULL THEN
        INSERT INTO {log} (namespace, kind, name) VALUES ({namespace}, '{kind}', was[1]);
    ELSE
        INSERT INTO {log} (namespace, kind, name)
            SELECT DISTINCT {namespace}, '{kind}', spelling FROM unnest(was) AS spelling
            WHERE spelling IS NOT NULL;
    END IF;
    RETURN NULL;
END
