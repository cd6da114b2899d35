-- Runs a rule's expressions on one row, since only a call shows whether a function can find what it
-- calls in turn. A row with a bad value is no fault of the rule, and a policy might fail the query.

BEGIN
    IF NOT row_security_active({table_text}) THEN
        EXECUTE format('SELECT %s FROM %s AS new LIMIT 1', {new_names_text}, {table_text});
    END IF;
EXCEPTION WHEN data_exception THEN
END
