-- Each column of a table: its name, its type, its spelling, whether its collation equates different
-- texts, and whether it is virtual.
SELECT attname, format_type(atttypid, NULL), {spelling},
    (SELECT NOT collisdeterministic FROM pg_collation WHERE oid = attcollation), attgenerated = 'v'
FROM pg_attribute WHERE attrelid = {table_text}::regclass AND attnum > 0 AND NOT attisdropped
ORDER BY attnum
