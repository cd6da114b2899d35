-- The body of a rule's function, whether its options are right, and whether a partition lacks the
-- trigger for TRUNCATE.
SELECT prosrc,
    prosecdef AND array_to_string(proconfig, ';') ~ '^search_path=pg_catalog, ([^;]*, )?pg_temp$',
    EXISTS (SELECT FROM pg_partition_tree({table_text}) WHERE NOT EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = relid AND tgname = '{name}_t' AND tgenabled = 'A'))
FROM pg_proc WHERE oid = to_regprocedure({function_text})
