-- A row's xmin changes whenever it is written, even with what it held before.
SELECT format('column %s.%s %s, by %s', relname, attname, atttypid::regtype, col.xmin)
FROM pg_attribute AS col JOIN pg_class ON pg_class.oid = attrelid
WHERE relnamespace = 'public'::regnamespace AND attnum > 0
UNION ALL
SELECT format('function %s, by %s', oid::regprocedure, xmin)
FROM pg_proc WHERE pronamespace = 'public'::regnamespace
UNION ALL
SELECT format('trigger %s on %s, by %s', tgname, tgrelid::regclass, xmin)
FROM pg_trigger
UNION ALL
SELECT format('rule %s of %s on %s %s, by %s', name, namespace, table_name, columns, xmin)
FROM cascache_watches;
