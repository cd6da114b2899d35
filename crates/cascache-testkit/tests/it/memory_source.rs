//! A source in memory that has passes and locks. It is sound unless it is given a flaw.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use cascache_core::{
    BoxFuture, Error,
    source::{Changes, Passes, Source, Subscriber, Subscription},
};
use cascache_testkit::SourceHarness;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flaw {
    DropsTags,
    TrimsNames,
    ReadsOnePage,
    TellsOneCache,
    MatchesPrefixes,
    IgnoresFailures,
    StartsAtTheEnd,
    GivesNoVerdictOnTags,
    NeedsARuntime,
    KeepsTheCache,
    ReusesTheLastPass,
    NeverSyncs,
    JoinsThePassUnderWay,
    InvalidatesInTheBackground,
    WaitsForEver,
    MovesItsCursorFirst,
    NumbersPassesForEachCache,
    KnowsNoAge,
    LeavesCommitsToThePass,
    LocksNoTags,
    KeepsItsLocks,
    DropsItsHolds,
}

#[derive(Clone, Default)]
pub(crate) struct MemorySource {
    flaw: Option<Flaw>,
    is_strict: bool,
    /// Whether its writers lock and invalidate before they commit.
    locks: bool,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    log: Vec<(String, Changes)>,
    caches: Vec<Weak<dyn Subscriber>>,
    locked: Vec<Changes>,
    begun: u64,
}

struct Feed {
    source: MemorySource,
    cache: Weak<dyn Subscriber>,
    _kept: Option<Arc<dyn Subscriber>>,
    is_deaf: bool,
    /// How much of the log has been applied. A pass holds the lock while it runs.
    cursor: tokio::sync::Mutex<usize>,
    /// The number of the last pass that succeeded, and when it began.
    reached: Mutex<Option<(u64, Instant)>>,
}

impl MemorySource {
    pub(crate) fn lagging() -> Self {
        Self::default()
    }

    pub(crate) fn strict() -> Self {
        Self { is_strict: true, ..Self::default() }
    }

    pub(crate) fn locking() -> Self {
        Self { locks: true, ..Self::default() }
    }

    pub(crate) fn with(self, flaw: Flaw) -> Self {
        Self { flaw: Some(flaw), ..self }
    }

    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    fn caches(&self, namespace: &str) -> Vec<Arc<dyn Subscriber>> {
        let state = self.state.lock();
        let all = state.caches.iter().filter_map(Weak::upgrade);
        all.filter(|cache| cache.namespace().name() == namespace).collect()
    }

    /// What the log keeps of `changes`.
    fn record(&self, changes: &Changes) -> Changes {
        let mut kept = if changes.is_everything() { changes.clone() } else { Changes::default() };
        let page = if self.has(Flaw::ReadsOnePage) { 1_000 } else { usize::MAX };
        for key in changes.keys().take(page) {
            kept.add_key(if self.has(Flaw::TrimsNames) { key.trim() } else { key }.to_owned());
        }
        for tag in changes.tags().filter(|_| !self.has(Flaw::DropsTags)) {
            kept.add_tag(tag.to_owned());
        }
        kept
    }
}

impl SourceHarness for MemorySource {
    fn source(&self) -> &dyn Source {
        self
    }

    async fn write(&self, namespace: &str, changes: &Changes) {
        let mut holds = Vec::new();
        if self.locks && !self.has(Flaw::LeavesCommitsToThePass) {
            self.state.lock().locked.push(changes.clone());
            for cache in self.caches(namespace) {
                holds.push(cache.hold(changes).filter(|_| !self.has(Flaw::DropsItsHolds)));
                cache.invalidate(changes).await.unwrap();
            }
        }
        let mut state = self.state.lock();
        state.log.push((namespace.to_owned(), self.record(changes)));
        state.locked.retain(|locked| locked != changes || self.has(Flaw::KeepsItsLocks));
    }
}

impl Source for MemorySource {
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error> {
        if self.has(Flaw::NeedsARuntime) {
            tokio::spawn(async {});
        }
        let strong = cache.upgrade().unwrap();
        let is_second = !self.caches(strong.namespace().name()).is_empty();
        let mut state = self.state.lock();
        state.caches.push(cache.clone());
        Ok(Box::new(Feed {
            source: self.clone(),
            cache,
            _kept: self.has(Flaw::KeepsTheCache).then_some(strong),
            is_deaf: is_second && self.has(Flaw::TellsOneCache),
            cursor: if self.has(Flaw::StartsAtTheEnd) { state.log.len() } else { 0 }.into(),
            reached: Mutex::new(None),
        }))
    }
}

impl Feed {
    fn has(&self, flaw: Flaw) -> bool {
        self.source.has(flaw)
    }

    fn reached(&self) -> u64 {
        self.reached.lock().map_or(0, |(pass, _)| pass)
    }

    /// Makes a pass, unless `wanted` has succeeded already.
    async fn reach(&self, wanted: u64) -> bool {
        let Some(cache) = self.cache.upgrade() else { return false };
        let mut cursor = self.cursor.lock().await;
        if self.reached() >= wanted.max(1) {
            return true;
        }
        let began = Instant::now();
        let (pass, unread, end) = {
            let mut state = self.source.state.lock();
            state.begun += 1;
            (state.begun, state.log[*cursor..].to_vec(), state.log.len())
        };
        if self.has(Flaw::MovesItsCursorFirst) {
            *cursor = end;
        }
        for (namespace, changes) in unread {
            let own = cache.namespace().name();
            let is_alike = self.has(Flaw::MatchesPrefixes) && namespace.starts_with(own);
            if (namespace == own || is_alike) && !self.is_deaf && !self.apply(&cache, changes).await
            {
                return false;
            }
        }
        *cursor = end;
        let own_count = self.has(Flaw::NumbersPassesForEachCache).then(|| self.reached() + 1);
        *self.reached.lock() = Some((own_count.unwrap_or(pass), began));
        true
    }

    async fn apply(&self, cache: &Arc<dyn Subscriber>, changes: Changes) -> bool {
        if self.has(Flaw::InvalidatesInTheBackground) {
            let cache = Arc::clone(cache);
            tokio::spawn(async move { cache.invalidate(&changes).await });
            return true;
        }
        cache.invalidate(&changes).await.is_ok() || self.has(Flaw::IgnoresFailures)
    }
}

impl Subscription for Feed {
    fn is_current(&self) -> BoxFuture<'_, bool> {
        self.wait(self.next())
    }

    fn probe<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<bool, Error>> {
        let blocks = |locked: &Changes| {
            locked.is_everything()
                || locked.keys().any(|key| keys.contains(&key))
                || locked.tags().any(|tag| tags.contains(&tag)) && !self.has(Flaw::LocksNoTags)
        };
        Box::pin(async move { Ok(!self.source.state.lock().locked.iter().any(blocks)) })
    }

    fn probe_each<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        let verdicts =
            keys.len() + if self.has(Flaw::GivesNoVerdictOnTags) { 0 } else { tags.len() };
        Box::pin(async move { Ok(vec![self.probe(keys, tags).await?; verdicts]) })
    }

    fn reports_holds(&self) -> bool {
        true
    }

    fn loader_added(&self) {}

    fn passes(&self) -> Option<&dyn Passes> {
        Some(self)
    }
}

impl Passes for Feed {
    fn source_id(&self) -> u64 {
        Arc::as_ptr(&self.source.state).addr() as u64
    }

    fn is_strict(&self) -> bool {
        self.source.is_strict
    }

    fn next(&self) -> u64 {
        let begun = self.source.state.lock().begun;
        match self.source.flaw {
            Some(Flaw::ReusesTheLastPass) => begun,
            Some(Flaw::JoinsThePassUnderWay) if self.cursor.try_lock().is_err() => begun,
            Some(Flaw::NumbersPassesForEachCache) => self.reached() + 1,
            _ => begun + 1,
        }
    }

    fn wait(&self, pass: u64) -> BoxFuture<'_, bool> {
        let limit = if self.has(Flaw::WaitsForEver) { 86_400 } else { 1 };
        let waiting = timeout(Duration::from_secs(limit), self.reach(pass));
        Box::pin(async { waiting.await.unwrap_or(false) })
    }

    fn sync(&self) -> BoxFuture<'_, bool> {
        self.wait(if self.has(Flaw::NeverSyncs) { 0 } else { self.next() })
    }

    fn age(&self) -> Option<Duration> {
        self.reached
            .lock()
            .filter(|_| !self.has(Flaw::KnowsNoAge))
            .map(|(_, began)| began.elapsed())
    }
}
