-- Completes a rule's triggers on its table and on each partition, and locks only those that lack
-- something. The TRUNCATE of a partition fires only that partition's trigger, and replicated writes
-- fire only triggers that are enabled ALWAYS.

DECLARE
    part regclass;
    idle name;
BEGIN
    FOR part IN SELECT {table_text}::regclass UNION SELECT relid FROM pg_partition_tree({table_text})
    LOOP
        IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = part AND tgname = '{name}_t'
            AND tgfoid = {function_text}::regprocedure AND tgtype = 32 AND tgqual IS NULL)
        THEN
            EXECUTE format('CREATE OR REPLACE TRIGGER {name}_t AFTER TRUNCATE ON %s
                EXECUTE FUNCTION %s', part, {function_text});
        END IF;
        FOR idle IN SELECT tgname FROM pg_trigger
            WHERE tgrelid = part AND tgfoid = {function_text}::regprocedure AND tgenabled <> 'A'
        LOOP
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', part, idle);
        END LOOP;
    END LOOP;
END
