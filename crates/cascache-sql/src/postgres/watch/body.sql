-- The body of a rule's trigger function. It runs as its owner, so a writer needs no right on the log.
--
-- It names columns and the log only in text, so no migration has to wait for it. Its first attempt is
-- all that an ordinary write runs, and evaluates few expressions, since each is set up anew in every
-- transaction. If that gives no names, the rest copes with whatever a migration has left:
--   * Without a log that it can write to, it does nothing. The catalog check then stops the hits. It
--     locks the log before it asks, so that a migration which is under way cannot fail the insert.
--   * On a table that has been renamed, or that somebody else has put it on, it clears the cache and
--     reads nothing: the casts of that table's types would run with our rights.
--   * After a column was renamed, or was given another type since this session planned the first
--     attempt, the second attempt plans afresh.
--   * If that fails too, the write clears the cache.
-- No block that catches errors writes, so none takes a transaction id of its own.

-- rule: {record}
#variable_conflict use_column
DECLARE
    named text[];
BEGIN
    BEGIN
        LOCK {log} IN ROW EXCLUSIVE MODE;
        IF has_table_privilege({log_text}::regclass, 'INSERT') AND (TG_RELID = {table_text}::regclass
            OR pg_partition_root(TG_RELID) = pg_partition_root({table_text}))
        THEN
            IF TG_OP = 'UPDATE' THEN named := {old_names} || {new_names};
            ELSIF TG_OP = 'INSERT' THEN named := {new_names};
            ELSIF TG_OP = 'DELETE' THEN named := {old_names};
            END IF;
        END IF;
    EXCEPTION WHEN OTHERS THEN
    END;
    IF named[1] = ALL (named) AND named[1] IS NOT NULL THEN
        INSERT INTO {log} (namespace, kind, name) VALUES ({namespace}, '{kind}', named[1]);
        RETURN NULL;
    ELSIF named IS NULL THEN
        BEGIN
            LOCK {log} IN ROW EXCLUSIVE MODE;
            IF NOT has_table_privilege({log_text}::regclass, 'INSERT') THEN RETURN NULL; END IF;
        EXCEPTION WHEN undefined_table OR invalid_schema_name OR insufficient_privilege THEN
            RETURN NULL;
        END;
        IF TG_OP = 'TRUNCATE' OR NOT EXISTS (
            SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            WHERE nspname = {home_text} AND relname = {name_text}
                AND (c.oid = TG_RELID OR c.oid IN (SELECT pg_partition_ancestors(TG_RELID)))
        ) THEN
            INSERT INTO {log} (namespace, kind, name) VALUES ({namespace}, 'clear', '');
            RETURN NULL;
        END IF;
        DECLARE
            query text;
            becomes text[];
        BEGIN
            SELECT format('SELECT %s FROM (SELECT %s) AS new', {new_names_text},
                string_agg(format('($1).%I AS %I', coalesce(attname::text, wanted), wanted), ', '))
            INTO query
            FROM unnest({columns}) AS wanted
            LEFT JOIN (SELECT columns::jsonb -> 0 FROM {watches} WHERE name = '{name}') AS seen (ids)
                ON (ids ->> 'function')::oid = to_regprocedure({function_text})
            LEFT JOIN pg_attribute
                ON attrelid = (ids ->> 'table')::oid AND attnum = (ids -> 'columns' ->> wanted)::int;
            IF TG_OP <> 'INSERT' THEN EXECUTE query INTO named USING OLD; END IF;
            IF TG_OP <> 'DELETE' THEN EXECUTE query INTO becomes USING NEW; END IF;
            named := named || becomes;
        EXCEPTION WHEN OTHERS THEN
            INSERT INTO {log} (namespace, kind, name) VALUES ({namespace}, 'clear', '');
            RETURN NULL;
        END;
    END IF;
    INSERT INTO {log} (namespace, kind, name)
        SELECT DISTINCT {namespace}, '{kind}', spelling FROM unnest(named) AS spelling
        WHERE spelling IS NOT NULL;
    RETURN NULL;
END
