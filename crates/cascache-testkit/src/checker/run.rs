//! The reader and writer tasks of one run.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use cascache_core::BoxError;
use fastrand::Rng;
use tokio::{
    sync::Semaphore,
    task::{JoinSet, yield_now},
    time::{Instant, sleep, timeout},
};

use super::{Checker, Report, Source};

/// A call that takes this long counts as hung.
const CALL_DEADLINE: Duration = Duration::from_secs(60);

/// One replica, with the choice of what to ask of it.
pub(super) trait Workload: Send + Sync + 'static {
    fn read(
        &self,
        source: &Source,
        random: &mut Rng,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    fn write(
        &self,
        source: &Source,
        random: &mut Rng,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;
}

/// A checker at work in the background. Dropping it aborts its tasks.
#[derive(Debug)]
#[must_use = "dropping a run aborts it"]
pub struct Run {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
}

#[derive(Debug)]
struct Shared {
    checker: Checker,
    source: Source,
    started: Instant,
    read_calls: AtomicU64,
    /// Readers hand writers their turns. Closing it ends the run.
    turns: Semaphore,
}

impl Run {
    pub(super) fn start<W: Workload>(checker: &Checker, source: Source, all: Arc<[W]>) -> Self {
        assert!(!all.is_empty(), "the checker needs at least one replica");
        let shared = Arc::new(Shared {
            checker: checker.clone(),
            source,
            started: Instant::now(),
            read_calls: AtomicU64::new(0),
            turns: Semaphore::new(0),
        });
        let (mut seeds, mut tasks) = (Rng::with_seed(checker.seed), JoinSet::new());
        for _ in 0..checker.readers {
            tasks.spawn(Arc::clone(&shared).read(Arc::clone(&all), seeds.fork()));
        }
        for _ in 0..checker.writers {
            tasks.spawn(Arc::clone(&shared).write(Arc::clone(&all), seeds.fork()));
        }
        Self { shared, tasks }
    }

    /// The keys that it reads and writes, apart from derived ones. Each run has its own.
    pub fn keys(&self) -> &[String] {
        self.shared.source.referee().rows.plain_keys()
    }

    /// The counts so far.
    pub fn report(&self) -> Report {
        self.shared.source.referee().tally(|report| report.clone())
    }

    /// Ends the run now, lets the calls in flight return, and gives the final counts.
    ///
    /// # Panics
    /// If a replica panicked.
    pub async fn stop(self) -> Report {
        self.shared.turns.close();
        self.finish().await
    }

    /// Waits for the run to reach its bound. Without one it never ends.
    ///
    /// # Panics
    /// If a replica panicked.
    pub async fn finish(mut self) -> Report {
        std::mem::take(&mut self.tasks).join_all().await;
        self.report()
    }
}

impl Shared {
    async fn read<W: Workload>(self: Arc<Self>, replicas: Arc<[W]>, mut random: Rng) {
        while self.next_read() {
            let replica = &replicas[random.usize(..replicas.len())];
            let call = replica.read(&self.source, &mut random);
            self.attempt(call, |report| &mut report.read_errors).await;
            // Sleeping now and then lets paused time move, and leaves the CPU to servers.
            if random.u8(..4) == 0 {
                sleep(Duration::from_micros(500)).await;
            } else {
                yield_now().await;
            }
        }
    }

    async fn write<W: Workload>(self: Arc<Self>, replicas: Arc<[W]>, mut random: Rng) {
        while let Ok(turn) = self.turns.acquire().await {
            turn.forget();
            let replica = &replicas[random.usize(..replicas.len())];
            let call = replica.write(&self.source, &mut random);
            self.attempt(call, |report| &mut report.write_errors).await;
        }
    }

    /// Whether the run goes on. If so, it counts a read call and perhaps wakes a writer.
    fn next_read(&self) -> bool {
        let Checker { reads, duration, reads_per_write, writers, .. } = self.checker;
        let made = self.read_calls.fetch_add(1, Ordering::Relaxed);
        if reads.is_some_and(|reads| made >= reads)
            || duration.is_some_and(|duration| self.started.elapsed() >= duration)
        {
            self.turns.close();
        }
        // Turns do not pile up behind slow writers, to be spent in one burst later.
        if made.is_multiple_of(reads_per_write) && self.turns.available_permits() < writers {
            self.turns.add_permits(1);
        }
        !self.turns.is_closed()
    }

    async fn attempt(
        &self,
        call: impl Future<Output = Result<(), BoxError>>,
        errors: fn(&mut Report) -> &mut u64,
    ) {
        let outcome = timeout(CALL_DEADLINE, call).await;
        self.source.referee().tally(|report| match outcome {
            Ok(Ok(())) => {}
            Ok(Err(error)) => {
                *errors(report) += 1;
                report.first_error.get_or_insert_with(|| error.to_string());
            }
            Err(_) => report.hung += 1,
        });
    }
}
