-- The body of {prefix}_changes(after, most), which returns a page of the calling transaction's rows,
-- or with no `most` their namespaces. If the first page is the only one, it also locks its keys and
-- tags.
--
-- That saves a round trip, and its plans are kept in the session, whatever a pooler does. It runs as
-- its owner, so that a transaction may have changed its role. Keys can be secrets, so it serves only
-- a session that could read the log.

DECLARE
    own bigint := pg_current_xact_id_if_assigned()::text::bigint;
    entry {table};
    failure {table};
    digest bytea;
    slots integer[] := '{}';
    slot integer;
    locked text;
BEGIN
    IF (has_table_privilege(session_user, {name}::regclass, 'SELECT') OR has_table_privilege(
        nullif(current_setting('role'), 'none'), {name}::regclass, 'SELECT')) IS NOT TRUE
    THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table ' || {name};
    END IF;
    IF most IS NULL THEN
        RETURN QUERY SELECT DISTINCT own, after, namespace, 'clear', ''
            FROM {table} WHERE txid = own AND id > after;
        RETURN;
    END IF;
    FOR entry IN SELECT * FROM {table} WHERE txid = own AND id > after ORDER BY id LIMIT most LOOP
        RETURN NEXT entry;
        most := most - 1;
        CONTINUE WHEN after > 0 OR entry.kind NOT IN ('key', 'tag') OR entry.name IS NULL;
        digest := sha256(convert_to(entry.name, 'UTF8'));
        slots := slots || (get_byte(digest, 0) * 256 + get_byte(digest, 1)) % {name_slots};
    END LOOP;
    IF most = 0 THEN
        RETURN;
    ELSIF cardinality(slots) > 1 THEN
        slots := ARRAY(SELECT DISTINCT unnest(slots) ORDER BY 1);
    END IF;
    BEGIN
        FOREACH slot IN ARRAY slots LOOP
            locked := pg_advisory_xact_lock({lock_class}, slot);
        END LOOP;
    EXCEPTION WHEN query_canceled OR OTHERS THEN
        failure.name := SQLERRM;
        RETURN NEXT failure;
    END;
END
