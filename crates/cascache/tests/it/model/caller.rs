//! The calls of a script, each with its answers judged. A loader makes the same reads.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use cascache::{
    Cache, Error, ErrorKind, Loader, LoadingCache, Version, WriteOutcome,
    core::{BoxError, BoxFuture},
};
use tokio::sync::RwLock;

use super::{
    history::{History, Origins},
    options::{GRACE, Options, Switch, TTL},
    script::{KEYS, Key, Read, Scope, TAG, cache_of},
};

/// What the replicas of one script have in common.
#[derive(Clone)]
pub(crate) struct Setting {
    pub(crate) history: History,
    pub(crate) options: Options,
    /// Whether the backends answer at once and never fail.
    pub(crate) calm: bool,
    /// `put` is sound only for a key's sole writer, so it shuts out the others.
    pub(crate) writers: Arc<RwLock<()>>,
}

/// One replica, as a task sees it.
pub(crate) struct Caller {
    caches: Vec<LoadingCache<String>>,
    history: History,
    options: Options,
    calm: bool,
    writers: Arc<RwLock<()>>,
}

/// Values that were read by hand, and wait to be stored.
pub(crate) struct Fill {
    caller: Arc<Caller>,
    loads: Vec<(Key, usize, Version)>,
}

fn tags(tagged: bool) -> Vec<&'static str> {
    Vec::from_iter(tagged.then_some(TAG))
}

/// The loader of the loading caches.
struct PerKey(Weak<Caller>);

impl Loader<String> for PerKey {
    async fn load(&self, key: &str) -> Result<Option<String>, BoxError> {
        let caller = self.0.upgrade().ok_or("the script has ended")?;
        Ok(caller.load(vec![key.to_owned()], false, true).await?.into_values().next())
    }

    /// Each key is loaded on its own, but the cache gets no value until it gets them all.
    async fn load_many(&self, keys: &[String]) -> Result<HashMap<String, String>, BoxError> {
        let caller = self.0.upgrade().ok_or("the script has ended")?;
        let history = caller.history.clone();
        let each = move |key: String| {
            let caller = Arc::clone(&caller);
            async move { caller.build(vec![key], false, true).await.map(|mut loads| loads.pop()) }
        };
        let loads = Loader::<usize>::load_many(&each, keys).await?;
        Ok(history.deliver_all(keys.iter().map(|key| loads[key]).collect()))
    }
}

impl Caller {
    pub(crate) fn new(caches: &[&Cache<String>], setting: Setting) -> Arc<Self> {
        Arc::new_cyclic(|caller: &Weak<Self>| {
            let caches = caches.iter().map(|it| it.with_loader(PerKey(caller.clone()))).collect();
            let Setting { history, options, calm, writers } = setting;
            Self { caches, history, options, calm, writers }
        })
    }

    fn cache(&self, key: Key) -> &Cache<String> {
        self.caches[cache_of(key)].cache()
    }

    async fn load(
        &self,
        keys: Vec<String>,
        tagged: bool,
        optional: bool,
    ) -> Result<HashMap<String, String>, BoxError> {
        Ok(self.history.deliver_all(self.build(keys, tagged, optional).await?))
    }

    /// One load for each key. It follows the recipe, and does without what `get` cannot give.
    fn build(
        &self,
        keys: Vec<String>,
        tagged: bool,
        optional: bool,
    ) -> BoxFuture<'_, Result<Vec<usize>, BoxError>> {
        Box::pin(async move {
            let begin = |key: &String| self.history.events().begin_load(key, tagged, optional);
            let loads: Vec<_> = keys.iter().map(begin).collect();
            for (key, &load) in keys.iter().zip(&loads) {
                let recipe = self.history.events().recipes.get(key.as_str()).cloned();
                for (read, tagged) in recipe.unwrap_or_default() {
                    match self.read(&read, tagged).await {
                        Ok(inputs) => self.history.events().build_from(load, inputs),
                        Err(error) if read.loads() => return Err(error.into()),
                        Err(_) => {}
                    }
                }
            }
            self.history.linger().await?;
            Ok(loads)
        })
    }

    /// Panics at a wrong answer or a needless error. Returns where each answer came from.
    pub(crate) async fn read(&self, read: &Read, tagged: bool) -> Result<Vec<Origins>, Error> {
        let mut start = self.history.events().begin_read();
        // A held write lets its flight be joined at any age, and no guard judges a joined load.
        if self.calm {
            let grace = if read.loads() { GRACE } else { Duration::ZERO };
            start.max_age = Some(TTL + grace);
            start.guarded =
                self.options.has(Switch::ReadGuard) || self.options.has(Switch::BatchReadGuard);
        }
        match self.answer(read, tagged).await {
            Ok(found) => {
                let mut origins = Vec::new();
                for key in read.keys() {
                    let answer = found.get(*key).map(String::as_str);
                    if answer.is_some() || read.loads() {
                        origins.push(self.history.events().judge(&start, key, answer));
                    }
                }
                Ok(origins)
            }
            Err(error) => {
                let is_due = match error.kind() {
                    ErrorKind::Load => self.history.events().a_load_failed,
                    ErrorKind::LoadTimeout => self.options.has(Switch::LoadTimeout),
                    // A loading call never fails because the cache did.
                    ErrorKind::Store => !self.calm && !read.loads(),
                    _ => false,
                };
                assert!(is_due, "{read:?} failed for no reason: {error:?}");
                Err(error)
            }
        }
    }

    async fn answer(&self, read: &Read, tagged: bool) -> Result<HashMap<String, String>, Error> {
        let (keys, key) = (read.keys(), read.keys()[0]);
        let (cache, loading) = (self.cache(key), &self.caches[cache_of(key)]);
        let load = |keys, optional| self.load(keys, tagged, optional);
        let one =
            async |optional| load(vec![key.into()], optional).await.map(|mut it| it.remove(key));
        let required = || async { one(false).await.map(Option::unwrap) };
        let entry = || cache.entry(key).tags(tags(tagged));
        let value = match read {
            Read::Get(_) => cache.get(key).await?,
            Read::GetOrLoad(_) if tagged => Some(entry().get_or_load(required).await?),
            Read::GetOrLoad(_) => Some(cache.get_or_load(key, required).await?),
            Read::Optional(_) => entry().get_or_load_optional(|| one(true)).await?,
            Read::Fetch(_) => Some(entry().fetch(required).await?.value),
            Read::Loading(_) => loading.get(key).await?,
            Read::GetMany(_) => return Ok(cache.get_many(keys).await?.found),
            Read::LoadMany(_) => {
                let entries = cache.entries(keys).tags(tags(tagged));
                return entries.get_or_load(|missing| load(missing, true)).await;
            }
            Read::LoadingMany(_) => return loading.get_many(keys).await,
        };
        Ok(value.map(|value| (key.to_owned(), value)).into_iter().collect())
    }

    /// The result of a call that only a faulty backend may fail.
    fn unless_faulted<T>(&self, result: Result<T, Error>) -> Option<T> {
        let is_due = |error: &Error| !self.calm && error.kind() == ErrorKind::Store;
        result.inspect_err(|error| assert!(is_due(error), "a call failed: {error:?}")).ok()
    }

    pub(crate) async fn snapshot(self: Arc<Self>, keys: Vec<Key>, tagged: bool) -> Option<Fill> {
        let cache = self.cache(keys[0]);
        let versions = cache.entries(&keys).tags(tags(tagged)).snapshot_versions().await;
        let mut versions = self.unless_faulted(versions)?;
        let load = |key: Key| {
            let load = self.history.events().begin_load(key, tagged, false);
            (key, load, versions.remove(key).expect("every key has a version"))
        };
        Some(Fill { loads: keys.into_iter().map(load).collect(), caller: self })
    }

    pub(crate) async fn invalidate(self: Arc<Self>, cache: usize, scope: Scope) {
        let _among_others = self.writers.read().await;
        let invalidation = self.history.events().begin_invalidation(cache, scope.clone());
        if self.unless_faulted(scope.invalidate(self.caches[cache].cache()).await).is_some() {
            self.history.events().acknowledge(invalidation);
        }
    }

    pub(crate) async fn put(self: Arc<Self>, key: Key) {
        let _alone = self.writers.write().await;
        let scope = Scope::Keys(vec![key]);
        let invalidation = self.history.events().begin_invalidation(cache_of(key), scope);
        let load = self.history.events().begin_load(key, false, false);
        if self.unless_faulted(self.cache(key).put(key, load.to_string()).await).is_some() {
            self.history.events().acknowledge(invalidation);
            self.history.events().deliver(load);
        }
    }

    /// Whether a value that is loaded now is a hit afterwards.
    pub(crate) async fn caches(self: &Arc<Self>, key: Key) -> bool {
        Arc::clone(self).invalidate(cache_of(key), Scope::Keys(vec![key])).await;
        let loaded = self.answer(&Read::GetOrLoad(key), false).await.ok();
        loaded.is_some() && self.answer(&Read::Get(key), false).await.ok() == loaded
    }
}

impl Scope {
    pub(crate) async fn invalidate(&self, cache: &Cache<String>) -> Result<(), Error> {
        match self {
            Self::Keys(keys) if keys.len() == 1 => cache.invalidate(keys[0]).await,
            Self::Keys(keys) => cache.invalidate_many(keys).await,
            Self::Tag => cache.invalidate_tag(TAG).await,
            Self::All => cache.clear().await,
        }
    }
}

impl Fill {
    pub(crate) async fn store(mut self, as_batch: bool) {
        let (cache, history) = (self.caller.cache(KEYS[0]), &self.caller.history);
        self.loads.truncate(if as_batch { KEYS.len() } else { 1 });
        self.loads.iter().for_each(|&(_, load, _)| history.events().deliver(load));
        let called = history.events().tick();

        let writes = self.loads.iter().map(|(key, load, at)| (*key, load.to_string(), at.clone()));
        let mut writes: Vec<_> = writes.collect();
        let outcomes = if as_batch {
            cache.set_if_versions(writes, None).await.map(|outcome| outcome.keys)
        } else {
            let (key, value, version) = writes.remove(0);
            cache.set_if_version(key, value, version).await.map(|it| [(key.into(), it)].into())
        };
        let Some(outcomes) = self.caller.unless_faulted(outcomes) else { return };
        for &(key, load, _) in &self.loads {
            let is_late = history.events().is_stale(load, called);
            assert!(!is_late || outcomes[key] != WriteOutcome::Stored, "a late write was stored");
        }
    }
}
