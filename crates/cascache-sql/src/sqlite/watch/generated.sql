-- Each column of a table with the table's definition, if a generated column is in a unique index.
SELECT it.name, sql FROM pragma_table_xinfo({table}) AS it, sqlite_master
WHERE sqlite_master.type = 'table' AND sqlite_master.name = {table} AND EXISTS (
    SELECT 1 FROM pragma_index_list({table}) AS list, pragma_index_info(list.name) AS part
    JOIN pragma_table_xinfo({table}) AS indexed_column ON indexed_column.cid = part.cid
    WHERE list."unique" AND indexed_column.hidden
)
ORDER BY it.cid
