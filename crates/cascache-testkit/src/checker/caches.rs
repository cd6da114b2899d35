//! Drives [`Cache`] replicas through every way of reading and invalidating.

use std::{convert::Infallible, sync::Arc};

use cascache::Cache;
use cascache_core::{BoxError, Error};
use fastrand::Rng;
use tokio::sync::RwLock;

use super::{
    Checker, Report, Run, Source,
    reads::{Reader, TAGS},
    referee::Scope,
    run::Workload,
};
use crate::suite::timing::cancel;

const BATCH_LEN: usize = 3;

impl Checker {
    /// Like [`run`](Self::run), for replicas of one [`Cache`], through all of its calls.
    ///
    /// Readers mix plain, loading, optional, tagged, batched, hand-filled and cancelled reads, and
    /// those of a loading cache. Writers mix `invalidate`, `invalidate_many`, `invalidate_after`,
    /// `invalidate_tag`, `put` and `clear`, so give the caches a namespace of their own.
    ///
    /// Some keys are derived, two levels deep: their loaders read other keys of the cache. Such a
    /// value is also stale once any value that went into it is.
    ///
    /// An absence does not say which load found it. It counts as stale when no load since the
    /// invalidation has found the key absent.
    ///
    /// # Panics
    /// If there is no replica.
    pub async fn run_caches(self, replicas: &[Cache<String>]) -> Report {
        self.bounded().start_caches(replicas).finish().await
    }

    /// Like [`start`](Self::start), with the calls of [`run_caches`](Self::run_caches).
    ///
    /// # Panics
    /// If there is no replica, or no tokio runtime.
    pub fn start_caches(self, replicas: &[Cache<String>]) -> Run {
        self.start_mixed(2, replicas.iter().map(|cache| vec![cache]))
    }

    /// Like [`run_caches`](Self::run_caches), for replicas of two caches. The second of each pair
    /// [derives from](cascache::CacheBuilder::derives_from) the first.
    ///
    /// The first holds the rows and one level of derived values. The second holds two more levels,
    /// built from both of those.
    ///
    /// # Panics
    /// If there is no replica.
    pub async fn run_cache_pairs(self, replicas: &[(Cache<String>, Cache<String>)]) -> Report {
        self.bounded().start_cache_pairs(replicas).finish().await
    }

    /// Like [`start`](Self::start), with the calls of [`run_cache_pairs`](Self::run_cache_pairs).
    ///
    /// # Panics
    /// If there is no replica, or no tokio runtime.
    pub fn start_cache_pairs(self, replicas: &[(Cache<String>, Cache<String>)]) -> Run {
        self.start_mixed(3, replicas.iter().map(|(input, derived)| vec![input, derived]))
    }

    fn start_mixed<'a>(
        self,
        derived_levels: usize,
        replicas: impl Iterator<Item = Vec<&'a Cache<String>>>,
    ) -> Run {
        let (source, writers) = (Source::new(&self, derived_levels), Arc::default());
        let mixed = |caches: Vec<_>| Mixed {
            reader: Reader::new(&source, &caches),
            derived_levels,
            writers: Arc::clone(&writers),
        };
        let replicas = replicas.map(mixed).collect();
        Run::start(&self, source, replicas)
    }
}

struct Mixed {
    reader: Arc<Reader>,
    derived_levels: usize,
    /// `put` is sound only for a key's sole writer, so it shuts out the others.
    writers: Arc<RwLock<()>>,
}

impl Mixed {
    /// A derived level once in `odds` times, and else level 0.
    fn level(&self, random: &mut Rng, odds: usize) -> usize {
        if random.usize(..odds) == 0 { random.usize(1..=self.derived_levels) } else { 0 }
    }

    async fn put(&self, source: &Source, row: usize) -> Result<(), Error> {
        let _alone = self.writers.write().await;
        let writing = source.referee().begin_write(Scope::Keys(vec![row]));
        let key = writing.keys()[0];
        self.reader.cache_of(row).put(key, source.load(key).await).await?;
        writing.acknowledged();
        Ok(())
    }
}

impl Workload for Mixed {
    async fn read(&self, source: &Source, random: &mut Rng) -> Result<(), BoxError> {
        // Runs of neighbouring rows repeat often enough for batch entries to be hit.
        let level = source.referee().rows.on_level(self.level(random, 5));
        let len = if random.u8(..3) == 0 { BATCH_LEN.min(level.len()) } else { 1 };
        let first = random.usize(..level.len());
        let rows = (first..first + len).map(|at| level.start + at % level.len()).collect();
        let read = self.reader.read(rows, random);
        if random.u8(..20) == 0 {
            cancel(random.usize(..8), read).await;
        } else {
            read.await?;
        }
        Ok(())
    }

    async fn write(&self, source: &Source, random: &mut Rng) -> Result<(), BoxError> {
        let (referee, level, path) = (source.referee(), self.level(random, 6), random.u8(..32));
        let (row, tag) = (random.usize(referee.rows.on_level(level)), random.usize(..TAGS.len()));
        let (loading, place) = (self.reader.cache_of(row), self.reader.place(row));
        let all = (0..referee.rows.len()).filter(|&row| self.reader.place(row) == place);
        let scope = match path {
            0 => Scope::Keys(all.collect()),
            1..=4 => Scope::Tagged(all.filter(|row| row % TAGS.len() == tag).collect()),
            5..=10 => Scope::Keys(referee.rows.pick(random, level, BATCH_LEN)),
            11..=13 => return Ok(self.put(source, row).await?),
            _ => Scope::Keys(vec![row]),
        };
        let _among_others = self.writers.read().await;
        let writing = referee.begin_write(scope);
        let (cache, keys) = (loading.cache(), writing.keys());
        match path {
            0 => cache.clear().await?,
            1..=4 => cache.invalidate_tag(TAGS[tag]).await?,
            5..=8 => cache.invalidate_many(&keys).await?,
            9..=10 => cache.invalidate_after(&keys, async { Ok::<_, Infallible>(()) }).await?,
            14..=17 => loading.invalidate(keys[0]).await?,
            _ => cache.invalidate(keys[0]).await?,
        }
        writing.acknowledged();
        Ok(())
    }
}
