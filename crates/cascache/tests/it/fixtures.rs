//! Loaders that a test steers, and hooks that it can read.

use std::{
    collections::HashMap,
    fmt,
    future::{Ready, ready},
    sync::{Arc, Mutex},
    time::Duration,
};

use cascache::{
    Cache, Error, Fetched, Hooks, LoadingCache, Origin,
    event::{Event, EventKind},
};
use tokio::{
    sync::{oneshot, watch},
    task::JoinHandle,
    time::{sleep, timeout},
};

pub(crate) const SECOND: Duration = Duration::from_secs(1);

/// A loader's own error.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Down;

impl fmt::Display for Down {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the source is down")
    }
}

impl std::error::Error for Down {}

type Loaded = Ready<Result<String, Down>>;

pub(crate) fn gives(value: &str) -> impl FnOnce() -> Loaded + use<> {
    let value = value.to_owned();
    || ready(Ok(value))
}

pub(crate) fn fails() -> Loaded {
    ready(Err(Down))
}

pub(crate) fn unused() -> Loaded {
    panic!("this call was not to load")
}

/// Lets every task run as far as it can.
pub(crate) async fn settle() {
    sleep(Duration::from_millis(1)).await;
}

pub(crate) async fn fill(cache: &Cache<String>, key: &str, value: &str) {
    assert_eq!(cache.get_or_load(key, gives(value)).await.unwrap(), value);
}

#[track_caller]
pub(crate) fn assert_from(fetched: Result<Fetched<String>, Error>, value: &str, origin: Origin) {
    let fetched = fetched.unwrap();
    assert_eq!((fetched.value.as_str(), fetched.origin), (value, origin));
}

/// A loading call in a task of its own. Its loader, if it runs, waits for the test.
pub(crate) struct Caller {
    pub(crate) task: JoinHandle<Result<String, Error>>,
    called: oneshot::Receiver<()>,
    result: oneshot::Sender<Result<String, Down>>,
}

impl Caller {
    /// Starts the call, and lets it get as far as it can.
    pub(crate) async fn start(cache: &Cache<String>, key: &'static str) -> Self {
        Self::tagged(cache, key, &[]).await
    }

    pub(crate) async fn tagged(
        cache: &Cache<String>,
        key: &'static str,
        tags: &'static [&'static str],
    ) -> Self {
        let (cache, (call, called), (result, awaited)) =
            (cache.clone(), oneshot::channel(), oneshot::channel());
        let load = async || {
            _ = call.send(());
            awaited.await.expect("the test has made this loader panic")
        };
        let task = tokio::spawn(async move { cache.entry(key).tags(tags).get_or_load(load).await });
        settle().await;
        Self { task, called, result }
    }

    pub(crate) fn is_loading(&self) -> bool {
        !self.called.is_empty()
    }

    /// Lets its loader return `value`, and gives what the call returned.
    pub(crate) async fn load(self, value: &str) -> String {
        self.end(Ok(value.to_owned())).await.unwrap()
    }

    pub(crate) async fn end(self, result: Result<String, Down>) -> Result<String, Error> {
        assert!(self.is_loading(), "its loader has not been called");
        self.result.send(result).expect("its loader has been dropped");
        self.task.await.unwrap()
    }

    /// What the call returned without running its own loader.
    pub(crate) async fn shared(mut self) -> Result<String, Error> {
        let returned = timeout(120 * SECOND, self.task).await;
        assert!(self.called.try_recv().is_err(), "its own loader was called");
        returned.expect("the call hangs").unwrap()
    }

    pub(crate) async fn panic(self) {
        drop(self.result);
        assert!(self.task.await.unwrap_err().is_panic());
    }
}

/// A table of rows that records its queries. A query reads first, and then waits while it is held.
#[derive(Clone, Default)]
pub(crate) struct Db {
    state: Arc<Mutex<DbState>>,
    held: watch::Sender<bool>,
}

#[derive(Default)]
struct DbState {
    rows: HashMap<String, String>,
    queries: Vec<String>,
    down: bool,
}

impl Db {
    /// Gives each key the value `v1`.
    pub(crate) fn with(keys: &[&str]) -> Self {
        let db = Self::default();
        keys.iter().for_each(|key| db.set(key, "v1"));
        db
    }

    pub(crate) fn set(&self, key: &str, value: &str) {
        self.state.lock().unwrap().rows.insert(key.to_owned(), value.to_owned());
    }

    pub(crate) fn delete(&self, key: &str) {
        self.state.lock().unwrap().rows.remove(key);
    }

    pub(crate) fn hold(&self, held: bool) {
        self.held.send_replace(held);
    }

    pub(crate) fn go_down(&self) {
        self.state.lock().unwrap().down = true;
    }

    /// The keys of each query so far, such as `a,b`.
    pub(crate) fn queries(&self) -> Vec<String> {
        self.state.lock().unwrap().queries.clone()
    }

    pub(crate) async fn many(&self, mut keys: Vec<String>) -> Result<Vec<(String, String)>, Down> {
        let rows = {
            let mut state = self.state.lock().unwrap();
            keys.sort();
            state.queries.push(keys.join(","));
            let row = |key: String| state.rows.get(&key).cloned().map(|value| (key, value));
            (!state.down).then(|| keys.into_iter().filter_map(row).collect())
        };
        self.held.subscribe().wait_for(|held| !held).await.unwrap();
        rows.ok_or(Down)
    }

    pub(crate) async fn one(&self, key: &str) -> Result<Option<String>, Down> {
        Ok(self.many(vec![key.to_owned()]).await?.pop().map(|(_, value)| value))
    }

    /// `get_or_load_optional` from this table.
    pub(crate) async fn read(&self, cache: &Cache<String>, key: &str) -> Option<String> {
        cache.get_or_load_optional(key, || self.one(key)).await.unwrap()
    }

    /// `get_many_or_load` from this table, as `a=v1 b=v2`.
    pub(crate) async fn list(&self, cache: &Cache<String>, keys: &[&str]) -> String {
        listed(cache.get_many_or_load(keys, |missing| self.many(missing)).await.unwrap())
    }

    pub(crate) fn behind(&self, cache: &Cache<String>) -> LoadingCache<String> {
        let db = self.clone();
        cache.with_loader(move |key: String| {
            let db = db.clone();
            async move { db.one(&key).await }
        })
    }
}

/// The pairs in order, as `a=v1 b=v2`.
pub(crate) fn listed(found: HashMap<String, String>) -> String {
    let mut pairs: Vec<_> = found.iter().map(|(key, value)| format!("{key}={value}")).collect();
    pairs.sort();
    pairs.join(" ")
}

/// Hooks that keep every event.
#[derive(Clone, Default)]
pub(crate) struct Events(Arc<Mutex<Vec<String>>>);

impl Events {
    /// The events since the last call, as `healed(corrupt) a`: name, reason and key.
    pub(crate) fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    /// Checks that `event` is among those since the last call.
    #[track_caller]
    pub(crate) fn saw(&self, event: &str) {
        let events = self.take();
        assert!(events.iter().any(|it| it == event), "no {event:?} in {events:?}");
    }
}

impl Hooks for Events {
    fn on_event(&self, event: &Event<'_>) {
        let reason = match event.kind {
            EventKind::Load { reason, .. } => format!("({})", reason.name()),
            EventKind::StoreError { operation, .. } => format!("({})", operation.name()),
            EventKind::Healed { defect } | EventKind::BatchDropped { defect } => {
                format!("({})", defect.name())
            }
            EventKind::Uncached { reason } => format!("({})", reason.name()),
            _ => String::new(),
        };
        let line = format!("{}{reason} {}", event.kind.name(), event.key.unwrap_or_default());
        self.0.lock().unwrap().push(line.trim_end().to_owned());
    }
}
