-- The body of {prefix}_since(known, most), which is the one round trip of a pass.
--
-- `known` is the start of a status: a snapshot, and a name for the server. If no transaction has ended
-- since, and this is still the same primary, it returns nothing. Otherwise it returns the status, and
-- then the five fields of up to `most` rows of the transactions that have ended, in order. The
-- function is STABLE, so it reads all of that under one snapshot.
--
-- Most calls end with the first test, and the server parses and plans each call anew. So there are
-- few arguments and one column, which halves its work.

DECLARE
    earlier pg_snapshot;
    present pg_snapshot;
    ignored text;
BEGIN
    IF concat(pg_current_snapshot(), '|', {server}) = known THEN
        RETURN;
    ELSIF current_setting('transaction_read_only') = 'on' THEN
        RAISE read_only_sql_transaction;
    END IF;
    earlier := split_part(known, '|', 1);
    present := pg_current_snapshot();
    ignored := set_config('lock_timeout', '{max_lock_wait}', true)
        || set_config('row_security', 'off', true) || set_config('jit', 'off', true)
        || set_config('enable_seqscan', 'off', true) || set_config('enable_bitmapscan', 'off', true)
        || set_config('plan_cache_mode', 'force_generic_plan', true);
    RETURN NEXT {status};
    RETURN QUERY
        SELECT unnest(ARRAY[entry.txid::text, entry.id::text, entry.namespace, entry.kind, {name}])
        FROM (
            SELECT xid::text::bigint, xid::text::bigint + 1
            FROM pg_snapshot_xip(earlier) AS xid
            WHERE pg_visible_in_snapshot(xid, present)
            UNION ALL
            SELECT edge + 1, lead(edge) OVER (ORDER BY edge)
            FROM (
                SELECT pg_snapshot_xmax(earlier)::text::bigint - 1
                UNION ALL
                SELECT xid::text::bigint FROM pg_snapshot_xip(present) AS xid
                WHERE xid >= pg_snapshot_xmax(earlier)
                UNION ALL
                SELECT pg_snapshot_xmax(present)::text::bigint
            ) AS edges (edge)
        ) AS span (low, high),
        LATERAL (
            SELECT * FROM {log} WHERE txid >= low AND txid < high ORDER BY txid, id LIMIT most
        ) AS entry
        LIMIT 5 * most;
END
