//! Removing expired rows.

use std::{sync::Arc, time::Duration};

use cascache_core::Error;
use parking_lot::Mutex;
use tokio::{runtime::Handle, task::AbortHandle, time::sleep};

use super::{StoreDialect, tables::Tables};

/// The most rows that one statement removes, which keeps its locks brief.
const BATCH_ROWS: usize = 500;

/// Removes every expired row that is not in use, and returns how many there were.
pub(crate) async fn sweep<DB: StoreDialect>(tables: &Tables<DB>) -> Result<u64, Error> {
    let mut total = 0;
    loop {
        // The tables take turns, so that a busy one cannot keep the other waiting.
        let mut has_more = false;
        for table in tables.both() {
            let removed = tables.run(table.sweep(BATCH_ROWS)).await?.len();
            total += removed as u64;
            has_more |= removed == BATCH_ROWS;
        }
        if !has_more {
            return Ok(total);
        }
    }
}

/// The tables, with a task that sweeps them until this is dropped or the pool is closed.
#[derive(Debug)]
pub(crate) struct Swept<DB: StoreDialect> {
    tables: Arc<Tables<DB>>,
    interval: Option<Duration>,
    task: Mutex<Option<AbortHandle>>,
}

impl<DB: StoreDialect> Swept<DB> {
    /// With no `interval` there is no task.
    pub(crate) fn start(tables: Tables<DB>, interval: Option<Duration>) -> Self {
        let swept = Self { tables: Arc::new(tables), interval, task: Mutex::new(None) };
        swept.keep_sweeping();
        swept
    }

    /// The tables, for a call. A task that ended with its runtime goes on in the caller's.
    pub(crate) fn tables(&self) -> &Tables<DB> {
        self.keep_sweeping();
        &self.tables
    }

    fn keep_sweeping(&self) {
        let Some(interval) = self.interval else { return };
        let mut task = self.task.lock();
        if task.as_ref().is_none_or(AbortHandle::is_finished)
            && !self.tables.runner.pool.is_closed()
            && let Ok(runtime) = Handle::try_current()
        {
            let sweeps = sweep_every(interval, Arc::clone(&self.tables));
            *task = Some(runtime.spawn(sweeps).abort_handle());
        }
    }
}

impl<DB: StoreDialect> Drop for Swept<DB> {
    fn drop(&mut self) {
        if let Some(task) = self.task.get_mut() {
            task.abort();
        }
    }
}

async fn sweep_every<DB: StoreDialect>(interval: Duration, tables: Arc<Tables<DB>>) {
    while !tables.runner.pool.is_closed() {
        // Expired rows are never served, so a failed sweep can wait for the next.
        let _ = sweep(&tables).await;
        sleep(interval).await;
    }
}
