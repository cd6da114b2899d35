//! Removing expired rows.

use std::{sync::Arc, time::Duration};

use cascache_core::Error;
use tokio::{task::AbortHandle, time::sleep};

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
            let removed = database.write(table.sweep(BATCH_ROWS)).await?.len();
            total += removed as u64;
            has_more |= removed == BATCH_ROWS;
        }
        if !has_more {
            return Ok(total);
        }
    }
}

/// A task that sweeps at once and then at intervals, until this is dropped or the pool is closed.
#[derive(Debug)]
pub(crate) struct Sweeper(AbortHandle);

impl Sweeper {
    pub(crate) fn spawn<DB: Dialect>(database: Arc<Database<DB>>, interval: Duration) -> Self {
        let task = tokio::spawn(async move {
            while !database.pool.is_closed() {
                // Expired rows are never served, so a failed sweep can wait for the next.
                let _ = sweep(&database).await;
                sleep(interval).await;
            }
        });
        Self(task.abort_handle())
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.0.abort();
    }
}
