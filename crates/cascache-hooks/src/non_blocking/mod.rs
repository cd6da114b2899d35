//! A slow hook, moved off the caller's task.

mod queue;

use std::{
    fmt,
    pin::pin,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use cascache_core::{Activity, BoxFuture, Error, ErrorKind, Hooks, Measure, Span, event::Event};
use futures_channel::oneshot;
use futures_util::future::select;

use self::queue::Queue;
use crate::contain;

const DEFAULT_FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// Delivers events to a hook in order, on a thread of its own, through a bounded queue. An event
/// that finds the queue full is dropped and counted.
///
/// Clones share the queue. When the last is dropped, the thread delivers what is left and ends.
/// Spans are not queued: the inner hook opens them on the caller's task, and receives its events
/// outside them.
#[derive(Clone)]
pub struct NonBlocking {
    shared: Arc<Shared>,
    flush_timeout: Duration,
}

/// What the handles own and the worker does not, so that dropping it can end the worker.
struct Shared {
    hooks: Arc<dyn Hooks>,
    queue: Arc<Queue>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl NonBlocking {
    /// Starts a thread for `hooks`, with room for `capacity` waiting events and as many measures.
    ///
    /// # Errors
    /// `capacity` is zero, or the thread could not be started.
    pub fn new(hooks: impl Hooks, capacity: usize) -> Result<Self, Error> {
        if capacity == 0 {
            return Err(Error::config("the hook queue's capacity is zero: pass at least 1"));
        }
        let shared = Shared { hooks: Arc::new(hooks), queue: Arc::new(Queue::new(capacity)) };
        let (hooks, queue) = (shared.hooks.clone(), shared.queue.clone());
        thread::Builder::new()
            .name("cascache-hooks".into())
            .spawn(move || queue.deliver_to(&*hooks))
            .map_err(|cause| {
                Error::with_source(ErrorKind::Config, "the hook thread could not be started", cause)
            })?;
        Ok(Self { shared: Arc::new(shared), flush_timeout: DEFAULT_FLUSH_TIMEOUT })
    }

    /// How long a flush, and so a cache's `close`, waits for the inner hook. The default is 5
    /// seconds. Events that are still queued then stay queued.
    #[must_use]
    pub fn flush_timeout(self, timeout: Duration) -> Self {
        Self { flush_timeout: timeout, ..self }
    }

    /// How many events have found the queue full.
    pub fn dropped(&self) -> u64 {
        self.shared.queue.dropped()
    }

    /// How many [measures](Hooks::on_measure) have found the queue full.
    pub fn dropped_measures(&self) -> u64 {
        self.shared.queue.dropped_measures()
    }
}

impl Hooks for NonBlocking {
    fn on_event(&self, event: &Event<'_>) {
        self.shared.queue.push(event);
    }

    fn on_measure(&self, namespace: &str, measure: Measure) {
        self.shared.queue.push_measure(namespace, measure);
    }

    fn span(&self, activity: &Activity<'_>) -> Option<Box<dyn Span>> {
        self.shared.hooks.span(activity)
    }

    /// Waits for the events queued so far and then for the inner hook's own flush, or until the
    /// timeout.
    fn flush(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            let flushed = pin!(async {
                self.shared.queue.delivered().await;
                contain::flush(&*self.shared.hooks).await;
            });
            select(flushed, pin!(sleep(self.flush_timeout))).await;
        })
    }
}

impl fmt::Debug for NonBlocking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NonBlocking")
            .field("dropped", &self.dropped())
            .field("flush_timeout", &self.flush_timeout)
            .finish_non_exhaustive()
    }
}

/// Sleeps without a runtime. The worker cannot keep this time, as it may be stuck in the hook.
/// The timer's thread ends with the future; if it cannot start, the sleep ends at once.
async fn sleep(duration: Duration) {
    let (_cancel_on_drop, cancelled) = mpsc::channel::<()>();
    let (ring, rung) = oneshot::channel();
    let _ = thread::Builder::new().name("cascache-flush".into()).spawn(move || {
        let _ = cancelled.recv_timeout(duration);
        let _ = ring.send(());
    });
    let _ = rung.await;
}
