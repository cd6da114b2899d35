-- Each column of a table: its name, its type, its spelling, whether its collation equates different
-- texts, whether it is virtual, and the type that is under its domains and arrays.
SELECT attname, format_type(atttypid, NULL), {spelling},
    (SELECT NOT collisdeterministic FROM pg_collation WHERE oid = attcollation), attgenerated = 'v',
    (WITH RECURSIVE layers (id, depth) AS (
        SELECT atttypid, 0
        UNION ALL
        SELECT coalesce(nullif(typbasetype, 0), typelem), depth + 1
        FROM layers JOIN pg_type ON pg_type.oid = id WHERE typbasetype <> 0 OR typcategory = 'A'
    ) SELECT id::regtype::text FROM layers ORDER BY depth DESC LIMIT 1)
FROM pg_attribute WHERE attrelid = {table_text}::regclass AND attnum > 0 AND NOT attisdropped
ORDER BY attnum
