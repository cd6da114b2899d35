-- Each installed rule that matches the filter, with its first fault and its evidence. It takes no
-- lock on a watched table. `WatchDialect::survey` describes the columns.
--
-- A rule is found by its function as well as by its row among the watches, which a test cleaner may
-- have deleted. The function of the first shape has no record, so its statements are read instead.
WITH RECURSIVE functions AS (
    SELECT oid AS function, xmin AS version, proname::text AS name, proowner AS owner, prosrc,
        substring(prosrc FROM '(?n)^ *-- rule: (.*)')::jsonb AS record
    FROM pg_proc
    WHERE proname ~ '^{prefix}_[w0-9a-f][0-9a-f]{11}$' AND pronamespace = to_regnamespace({schema_text})
), found AS (
    SELECT name, function, version, owner, record, w.columns::jsonb AS listed,
        name ~ '_w[0-9a-f]{11}$' AS is_current,
        coalesce(w.namespace, record ->> 'cache', replace(replace(
            substring(prosrc FROM 'VALUES [(]E?''(.*)'', ''clear'', ''''[)];'),
            '''''', ''''), repeat(chr(92), 2), chr(92))) AS namespace,
        coalesce(record ->> 'kind', substring(prosrc FROM '''([a-z]+)'', spelling FROM')) AS kind,
        coalesce(w.table_schema, record ->> 'schema', host.nspname) AS table_schema,
        coalesce(w.table_name, record ->> 'table', host.relname) AS table_name
    FROM functions FULL JOIN {watches} w USING (name)
    LEFT JOIN LATERAL (
        SELECT nspname::text, relname::text FROM pg_trigger
        JOIN pg_class c ON c.oid = tgrelid JOIN pg_namespace n ON n.oid = relnamespace
        WHERE w.name IS NULL AND record IS NULL AND tgfoid = function AND tgname = functions.name
            AND tgparentid = 0
        ORDER BY c.oid LIMIT 1
    ) AS host ON true
), rules AS MATERIALIZED (
    SELECT found.*, c.oid AS root,
        CASE WHEN listed -> 0 ->> 'table' = c.oid::text AND listed -> 0 ->> 'function' = function::text
            THEN listed -> 0 -> 'columns' END AS numbers,
        (SELECT oid FROM pg_proc WHERE proname = (name || '_r')::name AND proargtypes[0] = c.reltype
            AND pronamespace = to_regnamespace({schema_text})) AS reader
    FROM found
    LEFT JOIN pg_namespace n ON n.nspname = table_schema::name
    LEFT JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = table_name::name
    WHERE {filter}
), tree (name, part, is_leaving) AS (
    SELECT name, root, false FROM rules
    UNION ALL
    SELECT name, inhrelid, inhdetachpending FROM tree JOIN pg_inherits ON inhparent = part
), triggers AS (
    -- A partition that came later has no trigger for TRUNCATE, which then shows as a rewrite.
    SELECT name, part, name || suffix AS trigger, t.xmin AS version, CASE
        WHEN t.oid IS NULL THEN 'missing'
        WHEN tgfoid IS DISTINCT FROM function OR tgtype <> type OR tgattr::text <> ''
            OR (tgqual IS NOT NULL) <> (suffix = '' AND record ->> 'updates' IS NOT NULL)
            THEN 'altered'
        WHEN tgenabled <> 'A' THEN 'disabled'
    END AS fault
    FROM rules JOIN tree USING (name)
    JOIN (VALUES (true, '', 17), (true, '_i', 13), (true, '_t', 32), (false, '', 29), (false, '_t', 32))
        AS wanted (of_current, suffix, type) ON of_current = is_current AND (suffix <> '_t' OR part = root)
    LEFT JOIN pg_trigger t ON tgrelid = part AND tgname = (name || suffix)::name
), columns AS MATERIALIZED (
    -- The function reads key columns by name or number. Other columns are held by what depends on them.
    SELECT name, wanted, spelling, (numbers ->> wanted)::int2 AS number,
        (SELECT attnum FROM pg_attribute WHERE attrelid = root AND attname = wanted::name) AS named,
        is_key AND is_current AS is_by_name, holder.class, holder.id
    FROM rules CROSS JOIN LATERAL (
        SELECT key, value, true FROM jsonb_each_text(record -> 'columns')
        UNION ALL
        SELECT value, NULL, false FROM jsonb_array_elements_text(
            CASE WHEN is_current THEN record -> 'counted' ELSE listed END)
    ) AS it (wanted, spelling, is_key)
    CROSS JOIN LATERAL (
        SELECT CASE WHEN is_current THEN 'pg_trigger' ELSE 'pg_proc' END::regclass,
            coalesce(reader, (SELECT oid FROM pg_trigger WHERE tgrelid = root AND tgname = name::name
                AND is_current))
    ) AS holder (class, id)
), faults (name, rank, fault, subject) AS (
    SELECT name, 1, 'table', NULL FROM rules WHERE root IS NULL
    UNION ALL
    SELECT name, 2, CASE
        WHEN NOT is_by_name THEN CASE
            WHEN named IS NULL AND id IS NULL THEN 'column'
            WHEN named IS NOT NULL AND id IS NOT NULL AND NOT EXISTS (
                SELECT FROM pg_depend WHERE classid = class AND objid = id
                    AND refclassid = 'pg_class'::regclass AND refobjid = root AND refobjsubid = named
            ) THEN 'taken' END
        WHEN a.attnum IS NULL THEN 'column'
        WHEN named <> number THEN 'taken'
        WHEN attgenerated = 'v' THEN 'type'
        WHEN spelling IS NULL THEN NULL
        WHEN spelling IS DISTINCT FROM {spelling} THEN 'type'
        WHEN record ? 'exact' AND NOT (SELECT collisdeterministic FROM pg_collation WHERE oid = attcollation)
            THEN 'type'
    END, wanted
    FROM rules JOIN columns USING (name)
    LEFT JOIN LATERAL (
        SELECT attnum, atttypid, attcollation, attgenerated FROM pg_attribute
        WHERE attrelid = root AND attnum = coalesce(named, number) AND NOT attisdropped LIMIT 1
    ) AS a ON true
    UNION ALL
    SELECT name, 3, 'foreign', part::regclass::text FROM tree JOIN pg_foreign_table ON ftrelid = part
    UNION ALL
    SELECT name, 4, 'function', name || CASE WHEN function IS NULL THEN '' ELSE '_r' END FROM rules
    WHERE function IS NULL OR CASE WHEN is_current THEN record IS NULL ELSE reader IS NULL END
    UNION ALL
    SELECT name, 5, fault, trigger FROM triggers
    UNION ALL
    SELECT name, 6, 'log', owner::regrole::text FROM rules
    WHERE (has_schema_privilege(owner, to_regnamespace({schema_text}), 'USAGE')
        AND has_table_privilege(owner, to_regclass({log_text}), 'INSERT')) IS NOT TRUE
), types (name, id) AS (
    -- The types that users have made, however deep in a column they lie.
    SELECT name, atttypid FROM rules JOIN pg_attribute ON attrelid = root WHERE atttypid >= 16384
    UNION
    SELECT name, inner_id FROM types JOIN pg_type t ON t.oid = id, LATERAL (
        VALUES (typbasetype), (typelem)
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid
        UNION ALL SELECT rngsubtype FROM pg_range WHERE id IN (rngtypid, rngmultitypid)
    ) AS parts (inner_id) WHERE inner_id >= 16384
), evidence (name, fact) AS (
    -- While the log or its schema had another name or other rights, the function logged nothing.
    SELECT name, concat_ws(' ', function, version, c.xmin, n.xmin) FROM rules
    LEFT JOIN pg_class c ON c.oid = to_regclass({log_text}) AND is_current
    LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
    UNION ALL
    SELECT name, concat_ws(' ', part, is_leaving, (SELECT relfilenode FROM pg_class WHERE oid = part))
    FROM tree
    UNION ALL
    SELECT name, concat_ws(' ', part, trigger, version) FROM triggers
    UNION ALL
    -- A new expression for a generated column is a new default.
    SELECT name, concat_ws(' ', attnum, attname, atttypid, attcollation, (
        SELECT oid FROM pg_attrdef WHERE adrelid = root AND adnum = attnum AND attgenerated <> ''))
    FROM rules JOIN pg_attribute ON attrelid = root AND attnum > 0
    UNION ALL
    SELECT name, e.oid || ' ' || enumlabel FROM types JOIN pg_enum e ON enumtypid = id
)
SELECT name, namespace, table_schema, table_name, kind, record ->> 'template', record ->> 'updates',
    listed IS NOT NULL, fault, subject, digest
FROM rules
LEFT JOIN (
    SELECT DISTINCT ON (name) name, fault, subject FROM faults WHERE fault IS NOT NULL
    ORDER BY name, rank, subject
) AS first USING (name)
JOIN (
    SELECT name, encode(sha256(convert_to(
        string_agg(fact, ',' ORDER BY fact COLLATE "C"), getdatabaseencoding())), 'hex') AS digest
    FROM evidence GROUP BY name
) AS digests USING (name)
