-- What a rule keeps in its row among the watches: the numbers of its columns, by which it follows
-- one that is renamed. A restore may renumber them, so they count only while the table and the
-- function have these ids. Earlier releases expect a list of names here, and find none.
(SELECT jsonb_build_array(jsonb_build_object(
        'table', {table_text}::regclass::oid, 'function', to_regprocedure({function_text})::oid,
        'columns', jsonb_object_agg(attname, attnum)))::text
    FROM pg_attribute WHERE attrelid = {table_text}::regclass AND attname = ANY ({columns}))
