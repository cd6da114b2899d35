//! Drives [`Cache`] replicas through every way of reading and invalidating.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use cascache::{Cache, LoadingCache};
use cascache_core::{BoxError, Error};
use fastrand::Rng;
use tokio::sync::RwLock;

use super::{
    Checker, Report, Run, Source,
    ledger::{Reading, Scope},
    run::Workload,
};
use crate::suite::timing::cancel;

/// A row's tag is the one at its number, modulo this length.
const TAGS: [&str; 3] = ["red", "green", "blue"];

const BATCH_LEN: usize = 3;

impl Checker {
    /// Like [`run`](Self::run), for replicas of one [`Cache`], through all of its calls.
    ///
    /// Readers mix plain, loading, optional, tagged, batched, hand-filled and cancelled reads, and
    /// those of a loading cache. Writers mix `invalidate`, `invalidate_many`, `invalidate_after`,
    /// `invalidate_tag`, `put` and `clear`, so give the caches a namespace of their own.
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
        let (source, writers) = (Source::new(&self), Arc::default());
        let mixed = |cache: &Cache<String>| {
            let source = source.clone();
            let loading = cache.clone().with_loader(move |key: String| {
                let source = source.clone();
                async move { find(&source, &key, false).await }
            });
            Mixed { cache: cache.clone(), loading, writers: Arc::clone(&writers) }
        };
        let replicas = replicas.iter().map(mixed).collect();
        Run::start(&self, source, replicas)
    }
}

struct Mixed {
    cache: Cache<String>,
    loading: LoadingCache<String>,
    /// `put` is sound only for a key's sole writer, so it shuts out the others.
    writers: Arc<RwLock<()>>,
}

async fn load(source: &Source, key: &str, tagged: bool) -> Result<String, Infallible> {
    Ok(source.load_as(key, tagged).await)
}

async fn find(source: &Source, key: &str, tagged: bool) -> Result<Option<String>, Infallible> {
    let mut found = find_many(source, vec![key.to_owned()], tagged).await?;
    Ok(found.remove(key))
}

async fn find_many(
    source: &Source,
    mut keys: Vec<String>,
    tagged: bool,
) -> Result<HashMap<String, String>, Infallible> {
    let (ledger, began) = (source.ledger(), source.ledger().begin_load());
    keys.retain(|key| !ledger.finds_nothing(key, began, tagged));
    source.linger().await;
    Ok(keys.into_iter().map(|key| (key.clone(), ledger.end_load(&key, began, tagged))).collect())
}

/// One read call: its keys, its tags, and where its answers are judged.
struct Call<'a> {
    source: &'a Source,
    reading: Reading<'a>,
    tags: Vec<&'static str>,
}

impl<'a> Call<'a> {
    fn new(source: &'a Source, random: &mut Rng, len: usize) -> Self {
        // Runs of neighbouring rows repeat often enough for batch entries to be hit.
        let count = source.ledger().keys().len();
        let first = random.usize(..count);
        let rows: Vec<_> = (0..len.min(count)).map(|offset| (first + offset) % count).collect();
        let tagged = random.u8(..3) == 0;
        let tags = rows.iter().filter(|_| tagged).map(|row| TAGS[row % TAGS.len()]).collect();
        Self { source, reading: source.ledger().begin_read(rows), tags }
    }

    fn is_tagged(&self) -> bool {
        !self.tags.is_empty()
    }

    /// Judges the answer of a loading call, in which a key that is left out is absent.
    fn saw_all(&self, found: &HashMap<String, String>, call: &'static str) {
        for key in self.reading.keys() {
            self.reading.saw(key, found.get(key).map(String::as_str), call);
        }
    }
}

impl Mixed {
    async fn read_one(&self, call: Call<'_>, path: u8) -> Result<(), Error> {
        let (source, key, tagged) = (call.source, call.reading.key(), call.is_tagged());
        let entry = || self.cache.entry(key).tags(call.tags.clone());
        let (load, find) = (|| load(source, key, tagged), || find(source, key, tagged));
        let (name, value) = match (path, tagged) {
            (0, false) => ("get_or_load", Some(self.cache.get_or_load(key, load).await?)),
            (0, true) => ("get_or_load", Some(entry().get_or_load(load).await?)),
            (1, false) => {
                ("get_or_load_optional", self.cache.get_or_load_optional(key, find).await?)
            }
            (1, true) => ("get_or_load_optional", entry().get_or_load_optional(find).await?),
            (2, _) => ("fetch", Some(entry().fetch(load).await?.value)),
            (3, _) => ("a loading cache's get", self.loading.get(key).await?),
            _ => match self.cache.get(key).await? {
                Some(hit) => ("get", Some(hit)),
                None => {
                    let version = entry().snapshot_version().await?;
                    let value = source.load_as(key, tagged).await;
                    return entry().set_if_version(value, version).await.map(drop);
                }
            },
        };
        call.reading.saw(key, value.as_deref(), name);
        Ok(())
    }

    async fn read_many(&self, call: Call<'_>, path: u8) -> Result<(), Error> {
        let (keys, tagged) = (call.reading.keys(), call.is_tagged());
        let find = |missing| find_many(call.source, missing, tagged);
        let found = match (path, tagged) {
            (0 | 1, false) => self.cache.get_many_or_load(&keys, find).await?,
            (0 | 1, true) => {
                self.cache.entries(&keys).tags(call.tags.clone()).get_or_load(find).await?
            }
            (2, _) => self.loading.get_many(&keys).await?,
            _ => return self.fill_many_by_hand(call).await,
        };
        call.saw_all(&found, if path == 2 { "a loading cache's get_many" } else { "a batch load" });
        Ok(())
    }

    async fn fill_many_by_hand(&self, call: Call<'_>) -> Result<(), Error> {
        let keys = call.reading.keys();
        let lookup = self.cache.get_many(&keys).await?;
        for (key, value) in &lookup.found {
            call.reading.saw(key, Some(value), "get_many");
        }
        if lookup.missing.is_empty() {
            return Ok(());
        }
        let versions =
            self.cache.entries(&keys).tags(call.tags.clone()).snapshot_versions().await?;
        let all = keys.iter().map(|&key| key.to_owned()).collect();
        let Ok(found) = find_many(call.source, all, call.is_tagged()).await;
        let version = |key: &str| versions[key].clone();
        let writes: Vec<_> =
            found.iter().map(|(key, it)| (key, it.clone(), version(key))).collect();
        self.cache.set_if_versions(writes, None).await.map(drop)
    }

    async fn put(&self, source: &Source, rows: Vec<usize>) -> Result<(), Error> {
        let _alone = self.writers.write().await;
        let writing = source.ledger().begin_write(Scope::Keys(rows));
        let key = writing.keys()[0];
        self.cache.put(key, source.load(key).await).await?;
        writing.acknowledged();
        Ok(())
    }
}

impl Workload for Mixed {
    async fn read(&self, source: &Source, random: &mut Rng) -> Result<(), BoxError> {
        let (batched, path) = (random.u8(..3) == 0, random.u8(..5));
        let call = Call::new(source, random, if batched { BATCH_LEN } else { 1 });
        let read = Box::pin(async {
            if batched { self.read_many(call, path).await } else { self.read_one(call, path).await }
        });
        if random.u8(..20) == 0 {
            cancel(random.usize(..8), read).await;
            return Ok(());
        }
        Ok(read.await?)
    }

    async fn write(&self, source: &Source, random: &mut Rng) -> Result<(), BoxError> {
        let (ledger, cache, path) = (source.ledger(), &self.cache, random.u8(..32));
        let (rows, tag) = (0..ledger.keys().len(), random.usize(..TAGS.len()));
        let scope = match path {
            0 => Scope::Keys(rows.collect()),
            1..=4 => Scope::Tagged(rows.filter(|row| row % TAGS.len() == tag).collect()),
            5..=10 => Scope::Keys(ledger.pick(random, BATCH_LEN)),
            11..=13 => return Ok(self.put(source, ledger.pick(random, 1)).await?),
            _ => Scope::Keys(ledger.pick(random, 1)),
        };
        let _among_others = self.writers.read().await;
        let writing = ledger.begin_write(scope);
        let keys = writing.keys();
        match path {
            0 => cache.clear().await?,
            1..=4 => cache.invalidate_tag(TAGS[tag]).await?,
            5..=8 => cache.invalidate_many(&keys).await?,
            9..=10 => cache.invalidate_after(&keys, async { Ok::<_, Infallible>(()) }).await?,
            14..=17 => self.loading.invalidate(keys[0]).await?,
            _ => cache.invalidate(keys[0]).await?,
        }
        writing.acknowledged();
        Ok(())
    }
}
