CREATE TABLE IF NOT EXISTS public.cascache_log (
    txid      BIGINT NOT NULL DEFAULT pg_current_xact_id()::text::bigint,
    id        BIGINT GENERATED ALWAYS AS IDENTITY,
    namespace TEXT   NOT NULL,
    kind      TEXT   NOT NULL,
    name      TEXT,
    PRIMARY KEY (txid, id)
);
CREATE OR REPLACE FUNCTION public.cascache_invalidate(namespace text, kind text, name text DEFAULT '')
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
    INSERT INTO public.cascache_log (namespace, kind, name) SELECT $1, $2, $3 WHERE $3 IS NOT NULL;
END;
CREATE OR REPLACE FUNCTION public.cascache_changes(after bigint, most integer)
RETURNS SETOF public.cascache_log LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off
SET plan_cache_mode = force_generic_plan AS $body$
DECLARE
    own bigint := pg_current_xact_id_if_assigned()::text::bigint;
    entry public.cascache_log;
    failure public.cascache_log;
    digest bytea;
    slots integer[] := '{}';
    slot integer;
    locked text;
BEGIN
    IF (has_table_privilege(session_user, 'public.cascache_log'::regclass, 'SELECT') OR has_table_privilege(
        nullif(current_setting('role'), 'none'), 'public.cascache_log'::regclass, 'SELECT')) IS NOT TRUE
    THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table ' || 'public.cascache_log';
    END IF;
    IF most IS NULL THEN
        RETURN QUERY SELECT DISTINCT own, after, namespace, 'clear', ''
            FROM public.cascache_log WHERE txid = own AND id > after;
        RETURN;
    END IF;
    FOR entry IN SELECT * FROM public.cascache_log WHERE txid = own AND id > after ORDER BY id LIMIT most LOOP
        RETURN NEXT entry;
        most := most - 1;
        CONTINUE WHEN after > 0 OR entry.kind NOT IN ('key', 'tag') OR entry.name IS NULL;
        digest := sha256(convert_to(entry.name, 'UTF8'));
        slots := slots || (get_byte(digest, 0) * 256 + get_byte(digest, 1)) % 1024;
    END LOOP;
    IF most = 0 THEN
        RETURN;
    ELSIF cardinality(slots) > 1 THEN
        slots := ARRAY(SELECT DISTINCT unnest(slots) ORDER BY 1);
    END IF;
    BEGIN
        FOREACH slot IN ARRAY slots LOOP
            locked := pg_advisory_xact_lock(1667330915, slot);
        END LOOP;
    EXCEPTION WHEN query_canceled OR OTHERS THEN
        failure.name := SQLERRM;
        RETURN NEXT failure;
    END;
END
$body$;
GRANT EXECUTE ON FUNCTION public.cascache_changes(bigint, integer) TO PUBLIC;
CREATE TABLE IF NOT EXISTS public.cascache_watches (
    name         TEXT NOT NULL PRIMARY KEY,
    namespace    TEXT NOT NULL,
    table_schema TEXT NOT NULL,
    table_name   TEXT NOT NULL,
    columns      TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS public.cascache_cursors (
    group_name  TEXT   NOT NULL,
    namespace   TEXT   NOT NULL,
    era         TEXT   NOT NULL DEFAULT '',
    fingerprint TEXT   NOT NULL DEFAULT '',
    snapshot    TEXT   NOT NULL DEFAULT '',
    saved_at    BIGINT NOT NULL DEFAULT 0,
    leader      BIGINT NOT NULL DEFAULT 0,
    led_until   BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (group_name, namespace)
);
CREATE TABLE IF NOT EXISTS public.cascache_pruning (
    id        BIGINT NOT NULL PRIMARY KEY,
    horizon   BIGINT NOT NULL,
    mark      BIGINT NOT NULL,
    marked_at BIGINT NOT NULL
);
CREATE OR REPLACE FUNCTION public.cascache_since(known text, most integer)
RETURNS SETOF text LANGUAGE plpgsql STABLE AS $body$
DECLARE
    earlier pg_snapshot;
    present pg_snapshot;
    ignored text;
BEGIN
    IF concat(pg_current_snapshot(), '|', pg_postmaster_start_time(), current_setting('transaction_read_only'), CASE WHEN current_setting('server_version_num')::integer >= 150000 THEN (pg_stat_get_archiver()).stats_reset END) = known THEN
        RETURN;
    ELSIF current_setting('transaction_read_only') = 'on' THEN
        RAISE read_only_sql_transaction;
    END IF;
    earlier := split_part(known, '|', 1);
    present := pg_current_snapshot();
    ignored := set_config('lock_timeout', '500', true)
        || set_config('row_security', 'off', true) || set_config('jit', 'off', true)
        || set_config('enable_seqscan', 'off', true) || set_config('enable_bitmapscan', 'off', true)
        || set_config('plan_cache_mode', 'force_generic_plan', true);
    RETURN NEXT concat(
        pg_current_snapshot(),
        '|', pg_postmaster_start_time(), current_setting('transaction_read_only'), CASE WHEN current_setting('server_version_num')::integer >= 150000 THEN (pg_stat_get_archiver()).stats_reset END,
        '|', extract(epoch FROM pg_postmaster_start_time()), ' ', 'public.cascache_log'::regclass::oid,
        '|', (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()),
        ' ', extract(epoch FROM CASE WHEN current_setting('server_version_num')::integer >= 150000 THEN (pg_stat_get_archiver()).stats_reset END),
        '|', (SELECT mark FROM public.cascache_pruning WHERE id = 2),
        '|', coalesce((SELECT horizon FROM public.cascache_pruning WHERE id = 1 AND horizon <= pg_snapshot_xmin(pg_current_snapshot())::text::bigint), 0),
        '|', true,
        '|', current_setting('default_transaction_isolation'));
    RETURN QUERY
        SELECT unnest(ARRAY[entry.txid::text, entry.id::text, entry.namespace, entry.kind, CASE WHEN octet_length(name) <= 32768 THEN name END])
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
            SELECT * FROM public.cascache_log WHERE txid >= low AND txid < high ORDER BY txid, id LIMIT most
        ) AS entry
        LIMIT 5 * most;
END
$body$;
GRANT EXECUTE ON FUNCTION public.cascache_since(text, integer) TO PUBLIC;

CREATE OR REPLACE FUNCTION public.cascache_wcd6075d4cb4() RETURNS trigger LANGUAGE plpgsql
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body$
-- rule: {"schema": "public", "table": "users", "cache": "user", "kind": "key", "template": "{id}", "columns": {"id": "text"}}
#variable_conflict use_column
DECLARE
    named text[];
BEGIN
    BEGIN
        LOCK public.cascache_log IN ROW EXCLUSIVE MODE;
        IF has_table_privilege('public.cascache_log'::regclass, 'INSERT') AND (TG_RELID = '"public"."users"'::regclass
            OR pg_partition_root(TG_RELID) = pg_partition_root('"public"."users"'))
        THEN
            IF TG_OP = 'UPDATE' THEN named := ARRAY[(CAST(OLD."id" AS text)) COLLATE "C"] || ARRAY[(CAST(NEW."id" AS text)) COLLATE "C"];
            ELSIF TG_OP = 'INSERT' THEN named := ARRAY[(CAST(NEW."id" AS text)) COLLATE "C"];
            ELSIF TG_OP = 'DELETE' THEN named := ARRAY[(CAST(OLD."id" AS text)) COLLATE "C"];
            END IF;
        END IF;
    EXCEPTION WHEN OTHERS THEN
    END;
    IF named[1] = ALL (named) AND named[1] IS NOT NULL THEN
        INSERT INTO public.cascache_log (namespace, kind, name) VALUES ('user', 'key', named[1]);
        RETURN NULL;
    ELSIF named IS NULL THEN
        BEGIN
            LOCK public.cascache_log IN ROW EXCLUSIVE MODE;
            IF NOT has_table_privilege('public.cascache_log'::regclass, 'INSERT') THEN RETURN NULL; END IF;
        EXCEPTION WHEN undefined_table OR invalid_schema_name OR insufficient_privilege THEN
            RETURN NULL;
        END;
        IF TG_OP = 'TRUNCATE' OR NOT EXISTS (
            SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            WHERE nspname = 'public' AND relname = 'users'
                AND (c.oid = TG_RELID OR c.oid IN (SELECT pg_partition_ancestors(TG_RELID)))
        ) THEN
            INSERT INTO public.cascache_log (namespace, kind, name) VALUES ('user', 'clear', '');
            RETURN NULL;
        END IF;
        DECLARE
            query text;
            becomes text[];
        BEGIN
            SELECT format('SELECT %s FROM (SELECT %s) AS new', 'ARRAY[(CAST(NEW."id" AS text)) COLLATE "C"]',
                string_agg(format('($1).%I AS %I', coalesce(attname::text, wanted), wanted), ', '))
            INTO query
            FROM unnest(ARRAY['id']::text[]) AS wanted
            LEFT JOIN (SELECT columns::jsonb -> 0 FROM public.cascache_watches WHERE name = 'cascache_wcd6075d4cb4') AS seen (ids)
                ON (ids ->> 'function')::oid = to_regprocedure('public.cascache_wcd6075d4cb4()')
            LEFT JOIN pg_attribute
                ON attrelid = (ids ->> 'table')::oid AND attnum = (ids -> 'columns' ->> wanted)::int;
            IF TG_OP <> 'INSERT' THEN EXECUTE query INTO named USING OLD; END IF;
            IF TG_OP <> 'DELETE' THEN EXECUTE query INTO becomes USING NEW; END IF;
            named := named || becomes;
        EXCEPTION WHEN OTHERS THEN
            INSERT INTO public.cascache_log (namespace, kind, name) VALUES ('user', 'clear', '');
            RETURN NULL;
        END;
    END IF;
    INSERT INTO public.cascache_log (namespace, kind, name)
        SELECT DISTINCT 'user', 'key', spelling FROM unnest(named) AS spelling
        WHERE spelling IS NOT NULL;
    RETURN NULL;
END
$body$;
DO $body$
DECLARE
    stray record;
BEGIN
    FOR stray IN SELECT tgname, tgrelid::regclass FROM pg_trigger
        WHERE tgfoid = 'public.cascache_wcd6075d4cb4()'::regprocedure AND tgparentid = 0
            AND tgrelid <> '"public"."users"'::regclass
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', stray.tgname, stray.tgrelid);
    END LOOP;
END
$body$;
CREATE OR REPLACE TRIGGER cascache_wcd6075d4cb4 AFTER UPDATE ON "public"."users"
    FOR EACH ROW EXECUTE FUNCTION public.cascache_wcd6075d4cb4();
CREATE OR REPLACE TRIGGER cascache_wcd6075d4cb4_i AFTER INSERT OR DELETE ON "public"."users"
    FOR EACH ROW EXECUTE FUNCTION public.cascache_wcd6075d4cb4();
DO $body$
DECLARE
    part regclass;
    idle name;
BEGIN
    FOR part IN SELECT '"public"."users"'::regclass UNION SELECT relid FROM pg_partition_tree('"public"."users"')
    LOOP
        IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = part AND tgname = 'cascache_wcd6075d4cb4_t'
            AND tgfoid = 'public.cascache_wcd6075d4cb4()'::regprocedure AND tgtype = 32 AND tgqual IS NULL)
        THEN
            EXECUTE format('CREATE OR REPLACE TRIGGER cascache_wcd6075d4cb4_t AFTER TRUNCATE ON %s
                EXECUTE FUNCTION %s', part, 'public.cascache_wcd6075d4cb4()');
        END IF;
        FOR idle IN SELECT tgname FROM pg_trigger
            WHERE tgrelid = part AND tgfoid = 'public.cascache_wcd6075d4cb4()'::regprocedure AND tgenabled <> 'A'
        LOOP
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', part, idle);
        END LOOP;
    END LOOP;
END
$body$;
DELETE FROM public.cascache_watches WHERE name = 'cascache_wcd6075d4cb4';
INSERT INTO public.cascache_watches (name, namespace, table_schema, table_name, columns)
    VALUES ('cascache_wcd6075d4cb4', 'user', 'public', 'users', (SELECT jsonb_build_array(jsonb_build_object(
        'table', '"public"."users"'::regclass::oid, 'function', to_regprocedure('public.cascache_wcd6075d4cb4()')::oid,
        'columns', jsonb_object_agg(attname, attnum)))::text
    FROM pg_attribute WHERE attrelid = '"public"."users"'::regclass AND attname = ANY (ARRAY['id']::text[])));

CREATE OR REPLACE FUNCTION public.cascache_w8016920ddf8() RETURNS trigger LANGUAGE plpgsql
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body$
-- rule: {"schema": "public", "table": "users", "cache": "user", "kind": "tag", "template": "org:{org}", "columns": {"org": "text"}}
#variable_conflict use_column
DECLARE
    named text[];
BEGIN
    BEGIN
        LOCK public.cascache_log IN ROW EXCLUSIVE MODE;
        IF has_table_privilege('public.cascache_log'::regclass, 'INSERT') AND (TG_RELID = '"public"."users"'::regclass
            OR pg_partition_root(TG_RELID) = pg_partition_root('"public"."users"'))
        THEN
            IF TG_OP = 'UPDATE' THEN named := ARRAY['org:' || (CAST(OLD."org" AS text)) COLLATE "C", 'org:' || replace(replace((CAST(OLD."org" AS text)) COLLATE "C", E'\\', E'\\\\'), ':', E'\\:')] || ARRAY['org:' || (CAST(NEW."org" AS text)) COLLATE "C", 'org:' || replace(replace((CAST(NEW."org" AS text)) COLLATE "C", E'\\', E'\\\\'), ':', E'\\:')];
            ELSIF TG_OP = 'INSERT' THEN named := ARRAY['org:' || (CAST(NEW."org" AS text)) COLLATE "C", 'org:' || replace(replace((CAST(NEW."org" AS text)) COLLATE "C", E'\\', E'\\\\'), ':', E'\\:')];
            ELSIF TG_OP = 'DELETE' THEN named := ARRAY['org:' || (CAST(OLD."org" AS text)) COLLATE "C", 'org:' || replace(replace((CAST(OLD."org" AS text)) COLLATE "C", E'\\', E'\\\\'), ':', E'\\:')];
            END IF;
        END IF;
    EXCEPTION WHEN OTHERS THEN
    END;
    IF named[1] = ALL (named) AND named[1] IS NOT NULL THEN
        INSERT INTO public.cascache_log (namespace, kind, name) VALUES ('user', 'tag', named[1]);
        RETURN NULL;
    ELSIF named IS NULL THEN
        BEGIN
            LOCK public.cascache_log IN ROW EXCLUSIVE MODE;
            IF NOT has_table_privilege('public.cascache_log'::regclass, 'INSERT') THEN RETURN NULL; END IF;
        EXCEPTION WHEN undefined_table OR invalid_schema_name OR insufficient_privilege THEN
            RETURN NULL;
        END;
        IF TG_OP = 'TRUNCATE' OR NOT EXISTS (
            SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            WHERE nspname = 'public' AND relname = 'users'
                AND (c.oid = TG_RELID OR c.oid IN (SELECT pg_partition_ancestors(TG_RELID)))
        ) THEN
            INSERT INTO public.cascache_log (namespace, kind, name) VALUES ('user', 'clear', '');
            RETURN NULL;
        END IF;
        DECLARE
            query text;
            becomes text[];
        BEGIN
            SELECT format('SELECT %s FROM (SELECT %s) AS new', E'ARRAY[''org:'' || (CAST(NEW."org" AS text)) COLLATE "C", ''org:'' || replace(replace((CAST(NEW."org" AS text)) COLLATE "C", E''\\\\'', E''\\\\\\\\''), '':'', E''\\\\:'')]',
                string_agg(format('($1).%I AS %I', coalesce(attname::text, wanted), wanted), ', '))
            INTO query
            FROM unnest(ARRAY['org']::text[]) AS wanted
            LEFT JOIN (SELECT columns::jsonb -> 0 FROM public.cascache_watches WHERE name = 'cascache_w8016920ddf8') AS seen (ids)
                ON (ids ->> 'function')::oid = to_regprocedure('public.cascache_w8016920ddf8()')
            LEFT JOIN pg_attribute
                ON attrelid = (ids ->> 'table')::oid AND attnum = (ids -> 'columns' ->> wanted)::int;
            IF TG_OP <> 'INSERT' THEN EXECUTE query INTO named USING OLD; END IF;
            IF TG_OP <> 'DELETE' THEN EXECUTE query INTO becomes USING NEW; END IF;
            named := named || becomes;
        EXCEPTION WHEN OTHERS THEN
            INSERT INTO public.cascache_log (namespace, kind, name) VALUES ('user', 'clear', '');
            RETURN NULL;
        END;
    END IF;
    INSERT INTO public.cascache_log (namespace, kind, name)
        SELECT DISTINCT 'user', 'tag', spelling FROM unnest(named) AS spelling
        WHERE spelling IS NOT NULL;
    RETURN NULL;
END
$body$;
DO $body$
DECLARE
    stray record;
BEGIN
    FOR stray IN SELECT tgname, tgrelid::regclass FROM pg_trigger
        WHERE tgfoid = 'public.cascache_w8016920ddf8()'::regprocedure AND tgparentid = 0
            AND tgrelid <> '"public"."users"'::regclass
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', stray.tgname, stray.tgrelid);
    END LOOP;
END
$body$;
CREATE OR REPLACE TRIGGER cascache_w8016920ddf8 AFTER UPDATE ON "public"."users"
    FOR EACH ROW EXECUTE FUNCTION public.cascache_w8016920ddf8();
CREATE OR REPLACE TRIGGER cascache_w8016920ddf8_i AFTER INSERT OR DELETE ON "public"."users"
    FOR EACH ROW EXECUTE FUNCTION public.cascache_w8016920ddf8();
DO $body$
DECLARE
    part regclass;
    idle name;
BEGIN
    FOR part IN SELECT '"public"."users"'::regclass UNION SELECT relid FROM pg_partition_tree('"public"."users"')
    LOOP
        IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = part AND tgname = 'cascache_w8016920ddf8_t'
            AND tgfoid = 'public.cascache_w8016920ddf8()'::regprocedure AND tgtype = 32 AND tgqual IS NULL)
        THEN
            EXECUTE format('CREATE OR REPLACE TRIGGER cascache_w8016920ddf8_t AFTER TRUNCATE ON %s
                EXECUTE FUNCTION %s', part, 'public.cascache_w8016920ddf8()');
        END IF;
        FOR idle IN SELECT tgname FROM pg_trigger
            WHERE tgrelid = part AND tgfoid = 'public.cascache_w8016920ddf8()'::regprocedure AND tgenabled <> 'A'
        LOOP
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', part, idle);
        END LOOP;
    END LOOP;
END
$body$;
DELETE FROM public.cascache_watches WHERE name = 'cascache_w8016920ddf8';
INSERT INTO public.cascache_watches (name, namespace, table_schema, table_name, columns)
    VALUES ('cascache_w8016920ddf8', 'user', 'public', 'users', (SELECT jsonb_build_array(jsonb_build_object(
        'table', '"public"."users"'::regclass::oid, 'function', to_regprocedure('public.cascache_w8016920ddf8()')::oid,
        'columns', jsonb_object_agg(attname, attnum)))::text
    FROM pg_attribute WHERE attrelid = '"public"."users"'::regclass AND attname = ANY (ARRAY['org']::text[])));
