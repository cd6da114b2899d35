-- How the values of the type `{type}` are spelled in a key, or NULL if they have no steady text.
-- It looks through domains, and adds `[]` for an array.
(WITH RECURSIVE layers (id, brackets) AS (
        SELECT {type}, ''
        UNION ALL
        SELECT coalesce(nullif(typbasetype, 0), typelem),
            brackets || CASE WHEN typbasetype = 0 THEN '[]' ELSE '' END
        FROM layers JOIN pg_type ON pg_type.oid = id WHERE typbasetype <> 0 OR typcategory = 'A'
    )
    SELECT max(CASE
        WHEN id = ANY ('{int2, int4, int8, text, varchar, uuid, bool}'::regtype[]) OR typtype = 'e'
            THEN 'text'
        WHEN id = 'date'::regtype THEN 'date'
        WHEN id = 'bytea'::regtype THEN 'bytes'
    END || brackets) FROM layers JOIN pg_type ON pg_type.oid = id)
