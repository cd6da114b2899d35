-- Once a retention has passed, the mark becomes the horizon, and the oldest open transaction the mark.
INSERT INTO {pruning} AS old (id, horizon, mark, marked_at)
VALUES (1, 0, {oldest}, {now})
ON CONFLICT (id) DO UPDATE
SET horizon   = CASE WHEN old.mark <= excluded.mark THEN old.mark ELSE old.horizon END,
    mark      = excluded.mark,
    marked_at = excluded.marked_at
WHERE abs(excluded.marked_at - old.marked_at) >= {retention}
