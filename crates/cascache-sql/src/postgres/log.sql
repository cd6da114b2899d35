-- The log, and the function through which a writer names a key by hand.
CREATE TABLE IF NOT EXISTS {log} (
    txid      BIGINT NOT NULL DEFAULT pg_current_xact_id()::text::bigint,
    id        BIGINT GENERATED ALWAYS AS IDENTITY,
    namespace TEXT   NOT NULL,
    kind      TEXT   NOT NULL,
    name      TEXT,
    PRIMARY KEY (txid, id)
);
CREATE OR REPLACE FUNCTION {invalidate}(namespace text, kind text, name text DEFAULT '')
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
    INSERT INTO {log} (namespace, kind, name) SELECT $1, $2, $3 WHERE $3 IS NOT NULL;
END;
