-- What every release makes a namespace's fingerprint from, so its results must never change.
--
-- A table can be rebuilt and given its triggers again between two checks. Only the version of the
-- whole schema shows that.
SELECT namespace, table_name, (SELECT schema_version FROM pragma_schema_version)
FROM {watches} WHERE {filter}
