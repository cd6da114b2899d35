//! Removing expired rows.

use std::{sync::Arc, time::Duration};

use cascache_core::Error;
use parking_lot::Mutex;
use tokio::{runtime::Handle, task::AbortHandle, time::sleep};

use crate::{Dialect, database::Database};

/// The most rows that one statement removes, which keeps its locks brief.
const BATCH_ROWS: usize = 500;

/// Removes every expired row that is not in use, and returns how many there were.
pub(crate) async fn sweep<DB: Dialect>(database: &Database<DB>) -> Result<u64, Error> {
    let mut total = 0;
    loop {
        // The tables take turns, so that a busy one cannot keep the other waiting.
        let mut has_more = false;
        for table in database.tables() {
            let removed = database.run(table.sweep(BATCH_ROWS)).await?.len();
            total += removed as u64;
            has_more |= removed == BATCH_ROWS;
        }
        if !has_more {
            return Ok(total);
        }
    }
}

/// A database, with a task that sweeps it until this is dropped or the pool is closed.
#[derive(Debug)]
pub(crate) struct Swept<DB: Dialect> {
    database: Arc<Database<DB>>,
    interval: Option<Duration>,
    task: Mutex<Option<AbortHandle>>,
}

impl<DB: Dialect> Swept<DB> {
    /// With no `interval` there is no task.
    pub(crate) fn start(database: Database<DB>, interval: Option<Duration>) -> Self {
        let swept = Self { database: Arc::new(database), interval, task: Mutex::new(None) };
        swept.keep_sweeping();
        swept
    }

    /// The database, for a call. A task that ended with its runtime goes on in the caller's.
    pub(crate) fn database(&self) -> &Database<DB> {
        self.keep_sweeping();
        &self.database
    }

    fn keep_sweeping(&self) {
        let Some(interval) = self.interval else { return };
        let mut task = self.task.lock();
        if task.as_ref().is_none_or(AbortHandle::is_finished)
            && !self.database.runner.pool.is_closed()
            && let Ok(runtime) = Handle::try_current()
        {
            let sweeps = sweep_every(interval, Arc::clone(&self.database));
            *task = Some(runtime.spawn(sweeps).abort_handle());
        }
    }
}

impl<DB: Dialect> Drop for Swept<DB> {
    fn drop(&mut self) {
        if let Some(task) = self.task.get_mut() {
            task.abort();
        }
    }
}

async fn sweep_every<DB: Dialect>(interval: Duration, database: Arc<Database<DB>>) {
    while !database.runner.pool.is_closed() {
        // Expired rows are never served, so a failed sweep can wait for the next.
        let _ = sweep(&database).await;
        sleep(interval).await;
    }
}
