-- The statements that take a rule of the first shape off one table, if tables of that name in other
-- schemas share it. Its name lacks the schema, so tenants that installed one watch all got one rule.
WITH hosts AS (
    SELECT tgname, tgrelid, relname::text, nspname::text FROM pg_trigger
    JOIN pg_class c ON c.oid = tgrelid JOIN pg_namespace n ON n.oid = relnamespace
    WHERE tgfoid = to_regprocedure({function_text}) AND tgparentid = 0
), other AS (
    SELECT nspname FROM hosts
    WHERE tgname = '{name}' AND relname = {name_text} AND nspname <> {home_text} LIMIT 1
)
SELECT format('DROP TRIGGER %I ON %s;', tgname, tgrelid::regclass) FROM other, hosts
WHERE tgrelid = to_regclass({table_text})
    OR tgrelid IN (SELECT relid FROM pg_partition_tree(to_regclass({table_text})))
UNION ALL
SELECT format('DROP FUNCTION IF EXISTS %s(%s); UPDATE %s SET table_schema = %L
    WHERE name = ''{name}'' AND table_schema = %L;',
    {reader_text}, {table_text}, {watches_text}, nspname, {home_text})
FROM other
