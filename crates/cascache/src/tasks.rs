//! Work that outlives its caller.

use std::sync::{Arc, OnceLock};

use cascache_core::{Error, ErrorKind};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinHandle,
};

/// The most detached tasks that one cache runs at once.
const MAX_TASKS: u32 = 65_536;

pub(crate) struct Tasks {
    permits: Arc<Semaphore>,
    /// For tasks that start once a drain has. One of those that it waits for may be their parent,
    /// so they cannot queue behind it.
    late: OnceLock<Arc<Semaphore>>,
}

/// The right to start one task.
pub(crate) struct TaskPermit(Handle, OwnedSemaphorePermit);

impl Tasks {
    pub(crate) fn new() -> Self {
        Self { permits: permits(), late: OnceLock::new() }
    }

    /// A permit, unless all are taken, they are being drained, or there is no runtime.
    pub(crate) fn try_permit(&self) -> Option<TaskPermit> {
        let permit = Arc::clone(&self.permits).try_acquire_owned().ok()?;
        Some(TaskPermit(Handle::try_current().ok()?, permit))
    }

    /// Waits for a permit.
    pub(crate) async fn permit(&self) -> Result<TaskPermit, Error> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::config("this call starts a task: make it inside a tokio runtime")
        })?;
        if let Some(permit) = self.try_permit() {
            return Ok(permit);
        }
        let permits = Arc::clone(self.late.get().unwrap_or(&self.permits));
        let permit = permits.acquire_owned().await.map_err(|_| shut_down())?;
        Ok(TaskPermit(runtime, permit))
    }

    /// Waits for the tasks that are running to end.
    pub(crate) async fn drain(&self) {
        self.late.get_or_init(permits);
        _ = self.permits.acquire_many(MAX_TASKS).await;
    }
}

fn permits() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(MAX_TASKS as usize))
}

impl TaskPermit {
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
