-- The body of {prefix}_since(known, server, most, patience), which is the one round trip of a pass.
--
-- If no transaction has ended since the snapshot `known`, and this is still the same primary, it
-- returns nothing. Otherwise it returns the status, and then up to `most` rows of the transactions
-- that have ended, in order. The function is STABLE, so it reads all of that under one snapshot.
-- It waits for a lock for `patience` milliseconds at most.

DECLARE
    present pg_snapshot := pg_current_snapshot();
    ignored text;
BEGIN
    IF present::text = known AND {server} = server THEN
        RETURN;
    ELSIF current_setting('transaction_read_only') = 'on' THEN
        RAISE read_only_sql_transaction;
    END IF;
    ignored := set_config('lock_timeout', patience::text, true)
        || set_config('row_security', 'off', true) || set_config('jit', 'off', true)
        || set_config('enable_seqscan', 'off', true) || set_config('enable_bitmapscan', 'off', true)
        || set_config('plan_cache_mode', 'force_generic_plan', true);
    RETURN QUERY SELECT {status}, NULL::bigint, NULL::text, NULL::text, NULL::text;
    RETURN QUERY
        SELECT entry.txid::text, entry.id, entry.namespace, entry.kind, {name}
        FROM (
            SELECT xid::text::bigint, xid::text::bigint + 1
            FROM pg_snapshot_xip(known::pg_snapshot) AS xid
            WHERE pg_visible_in_snapshot(xid, present)
            UNION ALL
            SELECT edge + 1, lead(edge) OVER (ORDER BY edge)
            FROM (
                SELECT pg_snapshot_xmax(known::pg_snapshot)::text::bigint - 1
                UNION ALL
                SELECT xid::text::bigint FROM pg_snapshot_xip(present) AS xid
                WHERE xid >= pg_snapshot_xmax(known::pg_snapshot)
                UNION ALL
                SELECT pg_snapshot_xmax(present)::text::bigint
            ) AS edges (edge)
        ) AS span (low, high),
        LATERAL (
            SELECT * FROM {log} WHERE txid >= low AND txid < high ORDER BY txid, id LIMIT most
        ) AS entry
        LIMIT most;
END
