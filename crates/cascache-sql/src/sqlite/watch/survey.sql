-- Each installed rule that matches the filter, with its first fault and its evidence.
-- `WatchDialect::survey` describes the columns.
--
-- A rule is found by its triggers as well as by its row among the watches, which a test cleaner may
-- have deleted. The first shape has no record, so its statement is read instead. A trigger's text
-- follows a renamed column, so it tells which columns the rule reads now.
WITH triggers AS MATERIALIZED (
    SELECT substr(name, 1, length('{prefix}') + 13) AS rule, substr(name, length('{prefix}') + 15) AS event,
        tbl_name, sql
    FROM sqlite_master WHERE type = 'trigger' AND name GLOB '{any_rule}_*'
), texts AS (
    SELECT rule AS name, max(iif(event = 'insert', tbl_name, NULL)) AS host,
        max(iif(event = 'insert', sql, NULL)) AS on_insert,
        max(iif(event = 'update', sql, NULL)) AS on_update,
        max(iif(event = 'update_over', sql, NULL)) AS on_clash,
        max(iif(event = 'rule', substr(sql, instr(sql, '''') + 1), NULL)) AS from_record,
        max(iif(event = 'insert', substr(sql, instr(sql, 'name) SELECT ''') + 14), NULL)) AS from_cache
    FROM triggers GROUP BY rule
), parsed AS (
    SELECT *, substr(from_record, 1, instr(from_record, '''') - 1) AS record,
        substr(from_cache, 1, instr(from_cache, ''', spelling FROM (') - 1) AS cache_and_kind
    FROM texts
), found AS (
    SELECT name, record, on_insert, on_update, on_clash, w.columns AS listed,
        coalesce(w.namespace, record ->> 'cache', replace(substr(cache_and_kind, 1,
            length(rtrim(cache_and_kind, 'acegklrty')) - 4), '''''', '''')) AS namespace,
        coalesce(record ->> 'kind',
            substr(cache_and_kind, length(rtrim(cache_and_kind, 'acegklrty')) + 1)) AS kind,
        coalesce(w.table_name, record ->> 'table', host) AS table_name
    FROM (SELECT name FROM parsed UNION SELECT name FROM {watches})
    LEFT JOIN parsed USING (name) LEFT JOIN {watches} AS w USING (name)
), rules AS MATERIALIZED (
    SELECT * FROM found WHERE {filter}
), columns (name, table_name, wanted, is_read) AS (
    SELECT name, table_name, key, instr(on_insert, printf('NEW."%w"', key))
    FROM rules, json_each(record, '$.columns')
    UNION ALL
    SELECT name, table_name, value, instr(on_update, printf('NEW."%w"', value))
    FROM rules, json_each(coalesce(record -> 'counted', listed))
), indexes AS (
    -- The unique indexes that `OR REPLACE` could remove another key's row through.
    SELECT rules.name, on_clash, list.name AS title, list.partial, (
        SELECT '(' || group_concat(term, ' AND ') FROM (
            SELECT printf('clashing."%w" = NEW."%w" COLLATE "%w"', part.name, part.name, coll) AS term
            FROM pragma_index_xinfo(list.name) AS part WHERE key ORDER BY seqno)
    ) AS terms
    FROM rules, pragma_index_list(table_name) AS list
    WHERE list."unique" AND NOT EXISTS (
        SELECT 1 FROM pragma_index_xinfo(list.name) AS part WHERE key AND part.name IS NULL
    ) AND (record ->> 'updates' IS NOT NULL OR EXISTS (
        SELECT 1 FROM pragma_table_xinfo(table_name) AS it
        WHERE instr(on_insert, printf('NEW."%w"', it.name)) AND it.name NOT IN (
            SELECT part.name FROM pragma_index_xinfo(list.name) AS part WHERE key AND coll = 'BINARY')
    ))
), faults (name, rank, fault, subject) AS MATERIALIZED (
    SELECT name, 1, 'table', NULL FROM rules
    WHERE table_name NOT IN (SELECT tbl_name FROM sqlite_master WHERE type = 'table')
    UNION ALL
    SELECT name, 2, 'column', wanted FROM columns
    WHERE is_read IS NOT 0 AND wanted NOT IN (SELECT it.name FROM pragma_table_xinfo(table_name) AS it)
    UNION ALL
    SELECT name, 3, 'missing', name || '_' || column1
    FROM rules, (VALUES ('insert'), ('update'), ('delete'), ('insert_over'), ('update_over'))
    WHERE (name, column1, table_name) NOT IN (SELECT rule, event, tbl_name FROM triggers)
    UNION ALL
    SELECT name, 4, 'taken', wanted FROM columns
    WHERE NOT is_read AND wanted IN (SELECT it.name FROM pragma_table_xinfo(table_name) AS it)
    UNION ALL
    SELECT name, 5, 'index', title FROM indexes
    WHERE NOT instr(on_clash, terms || ')') AND NOT (partial AND instr(on_clash, terms || ' AND ('))
)
SELECT name, namespace, 'main', table_name, kind, record ->> 'template', record ->> 'updates',
    listed IS NOT NULL, fault, subject, (SELECT schema_version FROM pragma_schema_version)
FROM rules LEFT JOIN (SELECT name, min(rank), fault, subject FROM faults GROUP BY name) USING (name)
