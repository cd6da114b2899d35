//! One value for each Tokio runtime.
//!
//! Sockets, timers and tasks work only while the runtime that made them is running. So each runtime
//! gets its own, and no call depends on a runtime that is idle or has ended.

use std::{
    future::pending,
    sync::{Arc, Weak},
};

use cascache_core::Error;
use parking_lot::RwLock;
use tokio::runtime::{Handle, Id};

use crate::task::Task;

/// With more live runtimes than this, the oldest loses its value, and gets a new one on demand.
const MAX_RUNTIMES: usize = 1024;

type Entries<T> = RwLock<Vec<Entry<T>>>;

pub(crate) struct PerRuntime<T>(Arc<Entries<T>>);

struct Entry<T> {
    runtime: Id,
    value: Arc<T>,
    _remover: Task,
}

/// Removes a runtime's entry when the runtime shuts down and drops the task that holds this.
struct Remover<T> {
    entries: Weak<Entries<T>>,
    value: Weak<T>,
}

impl<T: Send + Sync + 'static> PerRuntime<T> {
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    /// The value of the caller's runtime, from `start` if it has none yet.
    pub(crate) fn get(&self, start: impl FnOnce() -> T) -> Result<Arc<T>, Error> {
        let runtime = Handle::try_current()
            .map_err(|_| Error::config("the Redis store must be called inside a Tokio runtime"))?
            .id();
        let found = find(&self.0.read(), runtime);
        Ok(found.unwrap_or_else(|| self.insert(runtime, Arc::new(start()))))
    }

    /// A `Remover` takes the lock, so no task is spawned and no entry dropped while it is held.
    #[cold]
    fn insert(&self, runtime: Id, value: Arc<T>) -> Arc<T> {
        let remover = Remover { entries: Arc::downgrade(&self.0), value: Arc::downgrade(&value) };
        let remover = Task::spawn(async move {
            let _remover = remover;
            pending().await
        });
        // A runtime that is shutting down drops a new task at once.
        if remover.is_finished() {
            return value;
        }
        let entry = Entry { runtime, value: Arc::clone(&value), _remover: remover };
        let mut entries = self.0.write();
        if let Some(earlier) = find(&entries, runtime) {
            drop(entries);
            return earlier;
        }
        entries.push(entry);
        let _oldest = (entries.len() > MAX_RUNTIMES).then(|| entries.remove(0));
        drop(entries);
        value
    }
}

fn find<T>(entries: &[Entry<T>], runtime: Id) -> Option<Arc<T>> {
    entries.iter().find(|entry| entry.runtime == runtime).map(|entry| Arc::clone(&entry.value))
}

impl<T> Drop for Remover<T> {
    fn drop(&mut self) {
        let Some(entries) = self.entries.upgrade() else { return };
        let is_own = |entry: &mut Entry<T>| Arc::as_ptr(&entry.value) == self.value.as_ptr();
        let _removed: Vec<_> = entries.write().extract_if(.., is_own).collect();
    }
}
