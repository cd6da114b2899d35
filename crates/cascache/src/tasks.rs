//! Work that outlives its caller.

use std::{collections::BTreeSet, sync::Arc};

use cascache_core::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    task::JoinHandle,
};

/// The most detached tasks that one cache runs at once.
const MAX_TASKS: usize = 65_536;

pub(crate) struct Tasks {
    permits: Arc<Semaphore>,
    running: Arc<Running>,
}

#[derive(Default)]
struct Running {
    /// The number of the next task, and the numbers of those that have not ended.
    numbers: Mutex<(u64, BTreeSet<u64>)>,
    ended: Notify,
}

/// The right to start one task.
pub(crate) struct TaskPermit {
    runtime: Handle,
    running: Arc<Running>,
    number: u64,
    _permit: OwnedSemaphorePermit,
}

impl Tasks {
    pub(crate) fn new() -> Self {
        Self { permits: Arc::new(Semaphore::new(MAX_TASKS)), running: Arc::default() }
    }

    /// A permit, unless all are taken or there is no runtime.
    pub(crate) fn try_permit(&self) -> Option<TaskPermit> {
        let permit = Arc::clone(&self.permits).try_acquire_owned().ok()?;
        Some(self.enrol(Handle::try_current().ok()?, permit))
    }

    /// Waits for a permit.
    pub(crate) async fn permit(&self) -> Result<TaskPermit, Error> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::config("this call starts a task: make it inside a tokio runtime")
        })?;
        let permit = Arc::clone(&self.permits).acquire_owned().await.map_err(|_| shut_down())?;
        Ok(self.enrol(runtime, permit))
    }

    /// Waits for the tasks that are running now to end.
    pub(crate) async fn drain(&self) {
        let later = self.running.numbers.lock().0;
        loop {
            let ended = self.running.ended.notified();
            if self.running.numbers.lock().1.first().is_none_or(|&oldest| oldest >= later) {
                return;
            }
            ended.await;
        }
    }

    fn enrol(&self, runtime: Handle, permit: OwnedSemaphorePermit) -> TaskPermit {
        let (next, running) = &mut *self.running.numbers.lock();
        let number = std::mem::replace(next, *next + 1);
        running.insert(number);
        TaskPermit { runtime, running: Arc::clone(&self.running), number, _permit: permit }
    }
}

impl TaskPermit {
    /// Runs `work` in a task, inside the caller's `tracing` span.
    pub(crate) fn spawn<T: Send + 'static>(
        self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        #[cfg(feature = "tracing")]
        let work = tracing::Instrument::in_current_span(work);
        self.runtime.clone().spawn(async move {
            let _permit = self;
            work.await
        })
    }
}

impl Drop for TaskPermit {
    fn drop(&mut self) {
        self.running.numbers.lock().1.remove(&self.number);
        self.running.ended.notify_waiters();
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
