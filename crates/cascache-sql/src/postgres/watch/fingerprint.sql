-- What every release makes a namespace's fingerprint from, so its results must never change.
--
-- A rewrite changes `relfilenode`, and turning a trigger off and on again changes its `xmin`. A
-- crash, which may lose commits that were not yet flushed, resets the server's statistics.
WITH RECURSIVE tree AS (
    SELECT w.name, w.namespace, c.oid FROM {watches} w
    LEFT JOIN pg_namespace n ON n.nspname = w.table_schema::name
    LEFT JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = w.table_name::name
    WHERE {filter}
    UNION ALL
    SELECT name, namespace, inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid
)
SELECT namespace, (SELECT table_name FROM {watches} w WHERE w.name = tree.name),
    encode(sha256(convert_to(string_agg(concat_ws(' ', c.oid, c.relfilenode, t.oid, t.xmin, (
        SELECT string_agg(attname || ' ' || atttypid, ' ' ORDER BY attnum) FROM pg_attribute
        WHERE attrelid = c.oid AND attnum > 0
    )), ',' ORDER BY c.oid), 'UTF8')), 'hex')
FROM tree LEFT JOIN pg_class c ON c.oid = tree.oid
LEFT JOIN pg_trigger t ON t.tgrelid = tree.oid AND t.tgname = tree.name::name
GROUP BY tree.name, namespace
UNION ALL
SELECT NULL, NULL, extract(epoch FROM stats_reset)::text FROM pg_stat_archiver
