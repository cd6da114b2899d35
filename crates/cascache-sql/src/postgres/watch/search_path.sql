-- The search path for a rule's expressions: the installer's, without the schemas in which any role
-- could put a function for ours to run.
SELECT concat_ws(', ', 'pg_catalog', string_agg(quote_ident(name), ', ' ORDER BY place), 'pg_temp')
FROM unnest(current_schemas(false)) WITH ORDINALITY AS path (name, place)
WHERE name !~ '^pg_' AND NOT has_schema_privilege('public', name, 'CREATE')
