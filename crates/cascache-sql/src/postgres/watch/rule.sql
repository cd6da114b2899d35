-- Creates or replaces a rule's function and its triggers for rows.
--
-- The trigger for updates has the rule's own name, which is the one that earlier releases look for.
-- So they too give no hit once it has gone with a column that its condition reads.
CREATE OR REPLACE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql
    SECURITY DEFINER SET search_path = {search_path} AS {body};
DO {drop_strays};
CREATE OR REPLACE TRIGGER {name} AFTER UPDATE ON {table}
    FOR EACH ROW{condition} EXECUTE FUNCTION {function};
CREATE OR REPLACE TRIGGER {name}_i AFTER INSERT OR DELETE ON {table}
    FOR EACH ROW EXECUTE FUNCTION {function};
