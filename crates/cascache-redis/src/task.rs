//! Background work that ends with its owner.

use std::{future::poll_fn, mem, task::Poll};

use cascache_core::{Error, ErrorKind};
use tokio::task::JoinHandle;

/// Aborts its task when dropped.
pub(crate) struct Task(JoinHandle<()>);

impl Task {
    pub(crate) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// What a caller gets when a task that it waits for is gone.
pub(crate) fn runtime_gone() -> Error {
    Error::new(ErrorKind::Store, "the Tokio runtime that ran the Redis store has shut down")
}

/// Lets the tasks that are ready run first. tokio's `yield_now` would also poll for I/O.
pub(crate) async fn requeue() {
    let mut queued = false;
    poll_fn(|cx| {
        if mem::replace(&mut queued, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
