//! What the handles of a source and its caches share. The task ends when the last is dropped.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache_core::{Error, source::Subscriber};

use super::{
    cache::FollowedCache, caches::Caches, lag::Lag, pass::Passes, reader::Reader,
    schedule::Schedule, task::Supervisor,
};
use crate::{
    driver::within,
    log::{Database, Status},
    watch::WatchDialect,
};

pub(crate) struct Follower<DB: WatchDialect> {
    /// No other source has it.
    pub(crate) id: u64,
    pub(super) passes: Arc<Passes<DB>>,
    supervisor: Supervisor,
}

impl<DB: WatchDialect> Follower<DB> {
    /// It fails if the log cannot be read. What else it does can be done without.
    pub(crate) async fn start(database: Database<DB>) -> Result<Self, Error> {
        let status = Status::of_row(database.read(DB::status(&database.log)).await?.first())?;
        if let Some(since) = DB::define_since(&database.log).filter(|_| !status.has_since) {
            _ = database.set_up(&since).await;
        }
        within(database.runner.timeout, database.delete_restored()).await;
        let reader = Arc::new(Reader::new(Arc::new(database)));
        if !status.has_token {
            reader.write_token().await;
        }
        let committed = AtomicU64::new(status.point.position.next.saturating_sub(1));
        let (schedule, caches) = (Schedule::default(), Caches::default());
        let passes = Arc::new(Passes { reader, schedule, caches, committed });
        let follower = Self { id: fastrand::u64(..), passes, supervisor: Supervisor::default() };
        follower.keep_running();
        Ok(follower)
    }

    pub(crate) fn database(&self) -> &Arc<Database<DB>> {
        &self.passes.reader.database
    }

    pub(crate) fn caches(&self) -> Vec<Arc<FollowedCache>> {
        self.passes.caches.all()
    }

    /// Follows the log for `cache` while the result lives.
    pub(crate) fn add(&self, cache: &Arc<dyn Subscriber>, is_strict: bool) -> Arc<FollowedCache> {
        let lag = Lag::new(self.database().options.max_lag);
        let cache = Arc::new(FollowedCache::new(cache, is_strict, lag));
        if is_strict {
            self.passes.reader.connection.reserve();
        }
        self.keep_running();
        self.passes.caches.add(&cache);
        self.start_afresh(&cache);
        cache
    }

    /// `cache` has been given a loader, so its stack and those above it may have grown.
    pub(crate) fn survey_stacks(&self) {
        if let (open, true) = self.passes.caches.survey() {
            open.iter().for_each(|cache| self.start_afresh(cache));
        }
    }

    /// Makes the next pass check the catalog.
    pub(crate) fn check_catalog(&self) {
        self.passes.schedule.check_next();
    }

    /// Whether a read of `cache` that is not strict may hit.
    pub(crate) async fn is_current(&self, cache: &FollowedCache) -> bool {
        self.keep_running();
        !self.passes.is_closed() && cache.is_current(self.database().options.max_wait).await
    }

    /// How long ago the last pass that `cache` has reached began.
    pub(crate) fn age(&self, cache: &FollowedCache) -> Option<Duration> {
        let handed_over_at = self.passes.schedule.handed_over_at();
        let state = cache.state.lock();
        let reached = state.reached().map(|began| began.at);
        reached.max(handed_over_at.filter(|_| state.is_calm())).map(|at| at.elapsed())
    }

    pub(crate) async fn prune(&self) -> Result<u64, Error> {
        self.passes.prune().await
    }

    /// With one writer, an `id` up to which every row of the log is known to be committed.
    pub(crate) fn committed(&self) -> u64 {
        self.passes.committed.load(Relaxed)
    }

    pub(crate) fn note_committed(&self, id: u64) {
        self.passes.committed.store(id, Relaxed);
    }

    pub(crate) fn keep_running(&self) {
        self.supervisor.keep_running(&self.passes);
    }

    /// A cache starts with a pass that checks the catalog. A strict one leaves that to its reads.
    fn start_afresh(&self, cache: &FollowedCache) {
        let pass = self.passes.schedule.check_next();
        if !cache.is_strict {
            self.passes.schedule.request(pass);
        }
    }
}
