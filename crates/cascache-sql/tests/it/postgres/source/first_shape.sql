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

CREATE OR REPLACE FUNCTION public.cascache_c6bb8942d456_r("public"."users") RETURNS text[] LANGUAGE sql
    RETURN ARRAY[CAST(($1)."id" AS TEXT)]::text[];
CREATE OR REPLACE FUNCTION public.cascache_c6bb8942d456() RETURNS trigger LANGUAGE plpgsql
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body$
DECLARE
    was text[];
    becomes text[];
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO public.cascache_log (namespace, kind, name) VALUES ('user', 'clear', '');
        RETURN NULL;
    END IF;
    IF TG_OP <> 'INSERT' THEN was := public.cascache_c6bb8942d456_r(OLD); END IF;
    IF TG_OP <> 'DELETE' THEN becomes := public.cascache_c6bb8942d456_r(NEW); END IF;
    INSERT INTO public.cascache_log (namespace, kind, name)
        SELECT DISTINCT 'user', 'key', spelling FROM unnest(ARRAY[
            was[1],
            becomes[1]
        ]) AS spelling WHERE spelling IS NOT NULL;
    RETURN NULL;
END
$body$;
CREATE OR REPLACE TRIGGER cascache_c6bb8942d456 AFTER INSERT OR UPDATE OR DELETE ON "public"."users"
    FOR EACH ROW EXECUTE FUNCTION public.cascache_c6bb8942d456();
DO $body$
DECLARE
    part record;
BEGIN
    FOR part IN SELECT oid::regclass AS name, relkind FROM pg_class WHERE oid = '"public"."users"'::regclass
        OR oid IN (SELECT relid FROM pg_partition_tree('"public"."users"'))
    LOOP
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER cascache_c6bb8942d456', part.name);
        CONTINUE WHEN part.relkind = 'f';
        EXECUTE format('CREATE OR REPLACE TRIGGER cascache_c6bb8942d456_t AFTER TRUNCATE ON %s
            EXECUTE FUNCTION %s', part.name, 'public.cascache_c6bb8942d456()');
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER cascache_c6bb8942d456_t', part.name);
    END LOOP;
END
$body$;
DELETE FROM public.cascache_watches WHERE name = 'cascache_c6bb8942d456';
INSERT INTO public.cascache_watches (name, namespace, table_schema, table_name, columns)
    VALUES ('cascache_c6bb8942d456', 'user', 'public', 'users', to_json(ARRAY['id']::text[])::text);

CREATE OR REPLACE FUNCTION public.cascache_68754d20002e_r("public"."users") RETURNS text[] LANGUAGE sql
    RETURN ARRAY[CAST(($1)."org" AS TEXT)]::text[];
CREATE OR REPLACE FUNCTION public.cascache_68754d20002e() RETURNS trigger LANGUAGE plpgsql
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body$
DECLARE
    was text[];
    becomes text[];
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO public.cascache_log (namespace, kind, name) VALUES ('user', 'clear', '');
        RETURN NULL;
    END IF;
    IF TG_OP <> 'INSERT' THEN was := public.cascache_68754d20002e_r(OLD); END IF;
    IF TG_OP <> 'DELETE' THEN becomes := public.cascache_68754d20002e_r(NEW); END IF;
    INSERT INTO public.cascache_log (namespace, kind, name)
        SELECT DISTINCT 'user', 'tag', spelling FROM unnest(ARRAY[
            'org:' || was[1],
            'org:' || replace(replace(was[1], E'\\', E'\\\\'), ':', E'\\:'),
            'org:' || becomes[1],
            'org:' || replace(replace(becomes[1], E'\\', E'\\\\'), ':', E'\\:')
        ]) AS spelling WHERE spelling IS NOT NULL;
    RETURN NULL;
END
$body$;
CREATE OR REPLACE TRIGGER cascache_68754d20002e AFTER INSERT OR UPDATE OR DELETE ON "public"."users"
    FOR EACH ROW EXECUTE FUNCTION public.cascache_68754d20002e();
DO $body$
DECLARE
    part record;
BEGIN
    FOR part IN SELECT oid::regclass AS name, relkind FROM pg_class WHERE oid = '"public"."users"'::regclass
        OR oid IN (SELECT relid FROM pg_partition_tree('"public"."users"'))
    LOOP
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER cascache_68754d20002e', part.name);
        CONTINUE WHEN part.relkind = 'f';
        EXECUTE format('CREATE OR REPLACE TRIGGER cascache_68754d20002e_t AFTER TRUNCATE ON %s
            EXECUTE FUNCTION %s', part.name, 'public.cascache_68754d20002e()');
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER cascache_68754d20002e_t', part.name);
    END LOOP;
END
$body$;
DELETE FROM public.cascache_watches WHERE name = 'cascache_68754d20002e';
INSERT INTO public.cascache_watches (name, namespace, table_schema, table_name, columns)
    VALUES ('cascache_68754d20002e', 'user', 'public', 'users', to_json(ARRAY['org']::text[])::text);
