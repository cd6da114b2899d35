-- The statements that drop the functions that match a condition. Triggers go with them.
SELECT format('DROP FUNCTION IF EXISTS %s CASCADE;', oid::regprocedure) FROM pg_proc
WHERE {condition} AND pronamespace = to_regnamespace({schema_text})
