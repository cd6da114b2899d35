-- The schema of the table that a watch names, why it cannot be watched, and whether the log is
-- published for logical replication.
SELECT n.nspname,
    CASE
        WHEN c.relkind NOT IN ('r', 'p') THEN 'it is not a table: watch the tables under it'
        WHEN c.relpersistence <> 'p' THEN 'it can be emptied with no trigger: make it LOGGED'
        WHEN c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)
            THEN 'other tables inherit from it but not its triggers: use partitions'
        WHEN EXISTS (SELECT FROM pg_partition_tree(c.oid) JOIN pg_foreign_table ON ftrelid = relid)
            THEN 'it has a foreign partition, which changes with no trigger: detach it'
    END,
    EXISTS (SELECT FROM pg_publication_tables
        WHERE quote_ident(schemaname) = {schema_text} AND tablename = '{prefix}_log')
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.oid = to_regclass({path_text}) AND c.relname::text = {name_text}
