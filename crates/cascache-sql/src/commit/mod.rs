//! Commits that invalidate before they are visible: the [writer's side](transaction), the
//! [locks](slots) that it takes, and the [probe] with which a fill looks for them.

mod outcome;
mod probe;
mod slots;
mod transaction;

use std::time::Duration;

pub use outcome::{Committed, StrictError};
pub(crate) use probe::Locks;
pub(crate) use slots::{NAME_SLOTS, Slot, name_slot, namespace_slot};
pub(crate) use transaction::Commit;

use crate::{log::Log, watch::WatchDialect};

/// What differs between the databases in committing.
pub trait CommitDialect: WatchDialect {
    /// The locks that every process can see, if the database has any.
    const LOCKS: Option<AdvisoryLocks>;

    /// A query for the rows of the connection's own transaction whose `id` is above `after`.
    ///
    /// Where there are [`AdvisoryLocks`], a first page that is not full also locks its keys and
    /// tags. If that fails, it ends with a row that has no `id`, and the reason as its `name`.
    fn read_own(log: &Log, after: u64, limit: usize) -> String;

    /// A query for the namespaces of those rows.
    fn own_namespaces(log: &Log, after: u64) -> String;
}

/// The statements that take and look for the database's locks.
#[derive(Debug)]
pub struct AdvisoryLocks {
    /// Readies a transaction to have its rows read. It may then wait up to the duration for each
    /// lock, and sit idle for twice as long.
    pub(crate) prepare: fn(Duration) -> String,
    /// Locks the slots in the order given.
    pub(crate) lock: fn(&[Slot]) -> String,
    /// Returns those of the slots that a writer holds.
    pub(crate) probe: fn(&[Slot]) -> String,
}
