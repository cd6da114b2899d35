//! Counts stale reads under concurrent readers and writers.

#[cfg(feature = "cache")]
mod caches;
#[cfg(feature = "cache")]
mod reads;
mod referee;
mod report;
mod rows;
mod run;
mod sample;
mod source;

use std::time::Duration;

use cascache_core::BoxError;

use self::{referee::Scope, run::Workload};
pub use self::{
    report::{Report, Violation},
    run::Run,
    source::Source,
};

/// How long [`Checker::run`] goes on when it has been given no bound.
const DEFAULT_READS: u64 = 5_000;

/// One replica of any cache, as a [`Checker`] drives it.
pub trait Replica: Send + Sync + 'static {
    /// The value of `key`, from the cache or else from [`Source::load`].
    fn read(
        &self,
        key: &str,
        source: &Source,
    ) -> impl Future<Output = Result<String, BoxError>> + Send;

    /// Invalidates `key`. After an error the checker expects nothing of the call.
    fn invalidate(&self, key: &str) -> impl Future<Output = Result<(), BoxError>> + Send;
}

/// Runs readers and writers against replicas of a cache, and counts the stale reads.
///
/// A read is stale if it starts after an invalidation has returned `Ok` and gives a value whose
/// load began before that invalidation was called. Events are ordered by one counter, not by a
/// clock, so no sound read is ever counted and no stale value is missed.
///
/// It works in real time, and on tokio's paused time.
///
/// ```
/// # use cascache_core::BoxError;
/// # use cascache_testkit::{Checker, Replica, Source};
/// # use std::{collections::HashMap, sync::Mutex};
/// #[derive(Default)]
/// struct CacheAside(Mutex<HashMap<String, String>>);
///
/// impl Replica for CacheAside {
///     async fn read(&self, key: &str, source: &Source) -> Result<String, BoxError> {
///         if let Some(hit) = self.0.lock().unwrap().get(key) {
///             return Ok(hit.clone());
///         }
///         let value = source.load(key).await;
///         self.0.lock().unwrap().insert(key.to_owned(), value.clone());
///         Ok(value)
///     }
///
///     async fn invalidate(&self, key: &str) -> Result<(), BoxError> {
///         self.0.lock().unwrap().remove(key);
///         Ok(())
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let report = Checker::new(1).run([CacheAside::default()]).await;
/// assert!(report.stale > 0, "{report}");
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Checker {
    seed: u64,
    keys: usize,
    readers: usize,
    writers: usize,
    reads_per_write: u64,
    load_time: Duration,
    reads: Option<u64>,
    duration: Option<Duration>,
}

impl Checker {
    /// A checker whose choices of key, replica and call come from `seed`.
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            keys: 8,
            readers: 8,
            writers: 2,
            reads_per_write: 10,
            load_time: Duration::from_millis(2),
            reads: None,
            duration: None,
        }
    }

    /// How many keys there are: 8 by default. The fewer, the more races.
    pub fn keys(self, keys: usize) -> Self {
        Self { keys: keys.max(1), ..self }
    }

    /// How many tasks read: 8 by default. Each reads from every replica in random turn.
    pub fn readers(self, readers: usize) -> Self {
        Self { readers: readers.max(1), ..self }
    }

    /// How many tasks write to the source and invalidate: 2 by default.
    pub fn writers(self, writers: usize) -> Self {
        Self { writers, ..self }
    }

    /// Paces the writers to one write for this many read calls: 10 by default.
    pub fn reads_per_write(self, reads: u64) -> Self {
        Self { reads_per_write: reads.max(1), ..self }
    }

    /// The longest that a load takes: 2 ms by default.
    pub fn load_time(self, load_time: Duration) -> Self {
        Self { load_time, ..self }
    }

    /// Ends the run after this many read calls.
    pub fn reads(self, reads: u64) -> Self {
        Self { reads: Some(reads), ..self }
    }

    /// Ends the run after this long.
    pub fn duration(self, duration: Duration) -> Self {
        Self { duration: Some(duration), ..self }
    }

    /// Runs to the first bound that was set, or else for 5,000 read calls.
    ///
    /// # Panics
    /// If there is no replica, or one panics.
    pub async fn run<R: Replica>(self, replicas: impl IntoIterator<Item = R>) -> Report {
        self.bounded().start(replicas).finish().await
    }

    /// Runs in the background until a bound is reached or the [`Run`] is stopped.
    ///
    /// # Panics
    /// If there is no replica, or no tokio runtime.
    pub fn start<R: Replica>(self, replicas: impl IntoIterator<Item = R>) -> Run {
        let source = Source::new(&self, 0);
        Run::start(&self, source, replicas.into_iter().map(Plain).collect())
    }

    fn bounded(self) -> Self {
        match (self.reads, self.duration) {
            (None, None) => self.reads(DEFAULT_READS),
            _ => self,
        }
    }
}

/// Drives a [`Replica`] one key at a time.
struct Plain<R>(R);

impl<R: Replica> Workload for Plain<R> {
    async fn read(&self, source: &Source, random: &mut fastrand::Rng) -> Result<(), BoxError> {
        let reading = source.referee().begin_read(source.referee().rows.pick(random, 0, 1));
        let value = self.0.read(reading.key(), source).await?;
        reading.saw(reading.key(), Some(&value), "read");
        Ok(())
    }

    async fn write(&self, source: &Source, random: &mut fastrand::Rng) -> Result<(), BoxError> {
        let rows = source.referee().rows.pick(random, 0, 1);
        let writing = source.referee().begin_write(Scope::Keys(rows));
        self.0.invalidate(writing.keys()[0]).await?;
        writing.acknowledged();
        Ok(())
    }
}
