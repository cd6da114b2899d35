//! The order in which statements reach the pool. Values may be large, so an invalidation never
//! queues behind them.

use std::sync::Arc;

use cascache_core::Error;
use sqlx::Pool;
use tokio::sync::{Mutex, MutexGuard, OwnedSemaphorePermit, Semaphore};

use super::{
    Driver,
    statement::{Effect, Statement},
};

pub(super) struct Queue {
    /// Values may use all of the pool's connections but one.
    transfers: Arc<Semaphore>,
    has_one_writer: bool,
    /// Where there is one writer, ours take turns here and not on the pool's connections.
    writer: Mutex<()>,
    /// Writers of values queue here first, so that at most one is ahead of any other writer.
    value_writer: Mutex<()>,
}

/// A statement's leave to run.
pub(super) struct Place<'a> {
    pub(super) transfer: Option<OwnedSemaphorePermit>,
    _locks: [Option<MutexGuard<'a, ()>>; 2],
}

impl Queue {
    pub(super) fn new<DB: Driver>(pool: &Pool<DB>) -> Self {
        let connections = pool.options().get_max_connections() as usize;
        Self {
            transfers: Arc::new(Semaphore::new(connections.saturating_sub(1).max(1))),
            has_one_writer: DB::HAS_ONE_WRITER,
            writer: Mutex::new(()),
            value_writer: Mutex::new(()),
        }
    }

    pub(super) async fn wait(&self, statement: &Statement) -> Result<Place<'_>, Error> {
        let queues = self.has_one_writer && statement.effect != Effect::Read;
        let (mut value_writer, mut transfer) = (None, None);
        if statement.moves_values {
            if queues {
                value_writer = Some(self.value_writer.lock().await);
            }
            let permit = Arc::clone(&self.transfers).acquire_owned().await;
            transfer = Some(permit.map_err(|cause| Error::store("the backend is closed", cause))?);
        }
        let writer = if queues { Some(self.writer.lock().await) } else { None };
        Ok(Place { transfer, _locks: [writer, value_writer] })
    }
}
