//! SQLite's dialect.

use sqlx::Sqlite;

use crate::dialect::{Dialect, sealed::Driver, sqlx_calls};

const BUSY: u32 = 5;
const LOCKED: u32 = 6;

impl Dialect for Sqlite {}

impl Driver for Sqlite {
    const BYTES: &str = "BLOB";
    const NOW: &str = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)";
    const FIND_REPLICA: Option<&str> = None;
    const BEGIN_SET_UP: &str = "BEGIN IMMEDIATE";
    const LOCK_SET_UP: &str = "";
    const HAS_ONE_WRITER: bool = true;
    const DURABLY: &str = "TRUE";

    fn in_key_order(_: &str, filter: &str) -> String {
        filter.to_owned()
    }

    fn some_idle(table: &str, filter: &str, limit: usize) -> String {
        format!("key IN (SELECT key FROM {table} WHERE {filter} LIMIT {limit})")
    }

    // The low byte of an extended result code is the primary one.
    fn is_contention(code: &str) -> bool {
        code.parse::<u32>().is_ok_and(|code| matches!(code & 0xff, BUSY | LOCKED))
    }

    sqlx_calls!();
}
