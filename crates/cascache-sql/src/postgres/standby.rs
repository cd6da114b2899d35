//! Comparing a standby with its primary.

use crate::log::Replay;

pub(super) const REPLAY: Replay = Replay { end: END, has_reached };

/// A commit may be visible before it is flushed, so the end is where the next record would go. A
/// standby is sent only what is flushed. If that falls short, an empty commit pushes the rest out.
const END: &str = "SELECT pg_current_wal_insert_lsn(), \
    extract(epoch FROM pg_postmaster_start_time()), \
    CASE WHEN pg_current_wal_insert_lsn() > pg_current_wal_flush_lsn() THEN pg_current_xact_id() END";

fn has_reached(end: &str, server: &str) -> String {
    format!(
        "SELECT CASE \
         WHEN current_setting('transaction_isolation') NOT LIKE 'read %' \
         AND now() <> statement_timestamp() \
         THEN 'the connection keeps an old snapshot: wait outside its transaction' \
         WHEN pg_is_in_recovery() THEN (pg_last_wal_replay_lsn() >= {end})::int::text \
         WHEN extract(epoch FROM pg_postmaster_start_time())::text = {server} THEN '1' \
         ELSE 'the connection leads to another primary: pass one to a standby' END"
    )
}
