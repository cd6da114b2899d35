-- An expression for the status. Every failover and every restore from files starts a server, and a
-- restore from a dump makes a new log, so those two are the era. A horizon that lies in the future
-- came from another server's dump.
concat(
        pg_current_snapshot(),
        '|', {server},
        '|', extract(epoch FROM pg_postmaster_start_time()), ' ', {log_name}::regclass::oid,
        '|', (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()),
        ' ', extract(epoch FROM {last_crash}),
        '|', (SELECT mark FROM {pruning} WHERE id = 2),
        '|', coalesce((SELECT horizon FROM {pruning} WHERE id = 1 AND horizon <= {oldest}), 0),
        '|', {has_since},
        '|', current_setting('default_transaction_isolation'))
