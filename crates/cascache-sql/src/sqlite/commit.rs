//! Commits on SQLite, which has no locks to lend and does not say whose a row is.

use sqlx::Sqlite;

use crate::{
    commit::{AdvisoryLocks, CommitDialect},
    log::{Log, LogDialect},
};

impl CommitDialect for Sqlite {
    const LOCKS: Option<AdvisoryLocks> = None;

    fn read_own(log: &Log, after: u64, limit: usize) -> String {
        format!(
            "SELECT id, id, namespace, kind, {} FROM {} WHERE id > {after} ORDER BY id LIMIT {limit}",
            Self::name(false),
            log.name("log")
        )
    }

    fn own_namespaces(log: &Log, after: u64) -> String {
        format!("SELECT DISTINCT namespace FROM {} WHERE id > {after}", log.name("log"))
    }
}
