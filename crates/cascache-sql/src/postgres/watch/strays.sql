-- Drops a rule's triggers from a table that once had the watched table's name. They would keep it
-- from becoming a partition of its successor.

DECLARE
    stray record;
BEGIN
    FOR stray IN SELECT tgname, tgrelid::regclass FROM pg_trigger
        WHERE tgfoid = {function_text}::regprocedure AND tgparentid = 0
            AND tgrelid <> {table_text}::regclass
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', stray.tgname, stray.tgrelid);
    END LOOP;
END
