//! Background work that ends with its owner.

use cascache_core::{Error, ErrorKind};
use tokio::task::JoinHandle;

/// Aborts its task when dropped.
pub(super) struct Task(JoinHandle<()>);

impl Task {
    pub(super) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// What a caller gets when a task that it waits for is gone.
pub(super) fn runtime_gone() -> Error {
    Error::new(ErrorKind::Store, "the Tokio runtime that ran the Redis store has shut down")
}
