//! The connection that the follower's statements run on.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use cascache_core::Error;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::driver::{Driver, Effect, ReservedConnection, Row, Runner, Statement, Texts, has_code};

/// It borrows from the user's pool until the source has a strict cache, and is then one of its own.
pub(super) struct Connection<DB: Driver> {
    is_reserved: AtomicBool,
    /// A task that is no longer driven keeps whatever it holds, so its successor gets another.
    current: Mutex<Arc<OfTask<DB>>>,
}

struct OfTask<DB: Driver> {
    reserved: ReservedConnection<DB>,
    /// Held while it borrows, so that it takes one of the pool's connections at a time.
    borrowing: tokio::sync::Mutex<()>,
}

impl<DB: Driver> Connection<DB> {
    pub(super) fn new() -> Self {
        Self { is_reserved: AtomicBool::new(false), current: Mutex::new(OfTask::new()) }
    }

    pub(super) fn reserve(&self) {
        self.is_reserved.store(true, Relaxed);
    }

    pub(super) fn is_reserved(&self) -> bool {
        self.is_reserved.load(Relaxed)
    }

    /// Leaves what is in use to the task that has gone.
    pub(super) fn renew(&self) {
        let _old = std::mem::replace(&mut *self.current.lock(), OfTask::new());
    }

    pub(super) async fn close_if_idle(&self, runner: &Runner<DB>) {
        let current = Arc::clone(&self.current.lock());
        current.reserved.close_if_idle(&runner.pool).await;
    }

    /// A query that gives way to another's lock is asked again, until the deadline.
    pub(super) async fn run(
        &self,
        runner: &Runner<DB>,
        statement: Statement,
    ) -> Result<Vec<Texts>, Error> {
        let (began, is_query) = (Instant::now(), statement.effect == Effect::Read);
        loop {
            match self.run_once(runner, statement.clone()).await {
                Err(error)
                    if is_query
                        && has_code(error.downcast_ref(), DB::is_lock_timeout)
                        && began.elapsed() < runner.timeout => {}
                outcome => return outcome,
            }
        }
    }

    async fn run_once(
        &self,
        runner: &Runner<DB>,
        statement: Statement,
    ) -> Result<Vec<Texts>, Error> {
        let current = Arc::clone(&self.current.lock());
        if self.is_reserved() {
            return current.reserved.run(runner, statement).await.map(Row::texts);
        }
        let _borrowing = current.borrowing.lock().await;
        Box::pin(runner.run(statement)).await.map(Row::texts)
    }
}

impl<DB: Driver> OfTask<DB> {
    fn new() -> Arc<Self> {
        Arc::new(Self { reserved: ReservedConnection::new(), borrowing: Default::default() })
    }
}
