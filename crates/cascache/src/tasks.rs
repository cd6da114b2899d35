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
    berths: Arc<Semaphore>,
    /// For tasks that start once a drain has. One of those that it waits for may be their parent,
    /// so they cannot queue behind it.
    late: OnceLock<Arc<Semaphore>>,
}

/// The right to start one task.
pub(crate) struct Berth(Handle, OwnedSemaphorePermit);

impl Tasks {
    pub(crate) fn new() -> Self {
        Self { berths: berths(), late: OnceLock::new() }
    }

    /// A berth, unless all are taken, they are being drained, or there is no runtime.
    pub(crate) fn try_berth(&self) -> Option<Berth> {
        let permit = Arc::clone(&self.berths).try_acquire_owned().ok()?;
        Some(Berth(Handle::try_current().ok()?, permit))
    }

    /// Waits for a berth.
    pub(crate) async fn berth(&self) -> Result<Berth, Error> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::config("this call starts a task: make it inside a tokio runtime")
        })?;
        if let Some(berth) = self.try_berth() {
            return Ok(berth);
        }
        let berths = Arc::clone(self.late.get().unwrap_or(&self.berths));
        let permit = berths.acquire_owned().await.map_err(|_| shut_down())?;
        Ok(Berth(runtime, permit))
    }

    /// Waits for the tasks that are running to end.
    pub(crate) async fn drain(&self) {
        self.late.get_or_init(berths);
        _ = self.berths.acquire_many(MAX_TASKS).await;
    }
}

fn berths() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(MAX_TASKS as usize))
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
