-- What is dropped and made again moves to the end, and so gets another rowid.
SELECT format('%s %s, at %d: %s', type, name, rowid, sql)
FROM sqlite_schema WHERE type <> 'table'
UNION ALL
SELECT format('column %s.%s %s', owner.name, col.name, col.type)
FROM sqlite_schema AS owner, pragma_table_info(owner.name) AS col WHERE owner.type = 'table'
UNION ALL
SELECT format('rule %s of %s on %s %s, at %d', name, namespace, table_name, columns, rowid)
FROM cascache_watches;
