//! Work that outlives its caller.

use std::sync::Arc;

use cascache_core::{Error, ErrorKind};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinHandle,
};

/// The most detached tasks that one cache runs at once.
const MAX_TASKS: u32 = 65_536;

pub(crate) struct Tasks(Arc<Semaphore>);

/// The right to start one task.
pub(crate) struct Berth(Handle, OwnedSemaphorePermit);

impl Tasks {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_TASKS as usize)))
    }

    /// A berth, unless all are taken, they are being drained, or there is no runtime.
    pub(crate) fn try_berth(&self) -> Option<Berth> {
        Some(Berth(Handle::try_current().ok()?, Arc::clone(&self.0).try_acquire_owned().ok()?))
    }

    /// Waits for a berth.
    pub(crate) async fn berth(&self) -> Result<Berth, Error> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::config("this call starts a task: make it inside a tokio runtime")
        })?;
        let permit = Arc::clone(&self.0).acquire_owned().await.map_err(|_| shut_down())?;
        Ok(Berth(runtime, permit))
    }

    /// Waits for the tasks that are running to end.
    pub(crate) async fn drain(&self) {
        _ = self.0.acquire_many(MAX_TASKS).await;
    }
}

impl Berth {
    pub(crate) fn spawn<T: Send + 'static>(
        self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let Self(runtime, permit) = self;
        runtime.spawn(async move {
            let _permit = permit;
            work.await
        })
    }
}

/// A task's result. Its panic continues in the caller, as if the work had run there.
pub(crate) async fn joined<T>(task: JoinHandle<T>) -> Result<T, Error> {
    task.await.map_err(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => shut_down(),
    })
}

fn shut_down() -> Error {
    Error::new(ErrorKind::Closed, "the runtime is shutting down")
}
