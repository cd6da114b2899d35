-- A text that changes with each row of the catalog that the survey and the fingerprint read. It is
-- much cheaper than they are. Any change to a row gives it a new `xmin`, and `VACUUM` does not.
--
-- `IS TRUE` keeps the planner off the index on `classid`. With old statistics it picks that one, and
-- reads every trigger's dependencies once for each rule.
SELECT sha256(convert_to(concat_ws(';',
    (SELECT string_agg(xmin || name, ',' ORDER BY name) FROM {watches}),
    (SELECT count(*) || ' ' || sum(xmin::text::bigint) FROM pg_enum),
    (SELECT extract(epoch FROM stats_reset) FROM pg_stat_get_archiver()),
    pg_postmaster_start_time(),
    (SELECT xmin FROM pg_class WHERE oid = to_regclass({log_text})),
    (SELECT xmin FROM pg_namespace WHERE oid = to_regnamespace({schema_text})),
    string_agg(concat_ws(' ', p.oid, p.xmin,
        has_schema_privilege(proowner, pronamespace, 'USAGE'),
        has_table_privilege(proowner, to_regclass({log_text}), 'INSERT'),
        ARRAY(
            SELECT (SELECT concat_ws(' ', t.oid, t.xmin, CASE WHEN tgname = proname THEN (
                SELECT concat_ws(' ', c.xmin, relfilenode,
                    ARRAY(SELECT xmin FROM pg_inherits WHERE inhparent = c.oid ORDER BY inhrelid),
                    CASE WHEN tgparentid = 0 THEN concat_ws(' ',
                        (SELECT xmin FROM pg_namespace WHERE oid = relnamespace),
                        ARRAY(SELECT xmin FROM pg_attribute WHERE attrelid = c.oid ORDER BY attnum),
                        ARRAY(SELECT oid FROM pg_attrdef WHERE adrelid = c.oid ORDER BY adnum)) END)
                FROM pg_class c WHERE c.oid = tgrelid
            ) END) FROM pg_trigger t WHERE t.oid = objid)
            FROM pg_depend
            WHERE refclassid = 'pg_proc'::regclass AND refobjid = p.oid
                AND (classid = 'pg_trigger'::regclass) IS TRUE
            ORDER BY objid
        )
    ), ',' ORDER BY p.oid)
), getdatabaseencoding()))::text
FROM pg_proc p
WHERE proname ~ '^{prefix}_[w0-9a-f][0-9a-f]{11}' AND pronamespace = to_regnamespace({schema_text})
