-- Some namespaces' rows among the next {scan_rows} of the log. The limit comes before the filter,
-- so that the work is bounded. The last row looked at is returned too, to say where to go on.
SELECT txid, id,
       CASE WHEN {filter} THEN namespace END,
       CASE WHEN kind IN ('key', 'tag') THEN kind END,
       CASE WHEN {filter} THEN {name} END,
       place
FROM (SELECT *, row_number() OVER () AS place FROM ({rows}) AS next_rows) AS numbered
WHERE {filter} OR place = {scan_rows}
LIMIT {page_rows}
