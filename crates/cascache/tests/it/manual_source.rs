//! A strict source whose passes a test steers.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use cascache::{
    Error,
    core::{
        BoxFuture, Timestamp,
        source::{Changes, Passes, Source, Subscriber, Subscription},
    },
};
use tokio::sync::watch;

/// What becomes of the passes that reads ask for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Passing {
    Succeeds,
    Fails,
    /// They wait until the test runs them.
    Held,
}

#[derive(Clone)]
pub(crate) struct ManualSource {
    shared: Arc<Shared>,
    is_strict: bool,
}

struct Shared {
    state: Mutex<State>,
    /// The last pass that has ended, and the last that has succeeded.
    ended: watch::Sender<(u64, u64)>,
}

struct State {
    passing: Passing,
    begun: u64,
    caches: Vec<Weak<dyn Subscriber>>,
    /// The namespace and key of each commit that no pass has applied.
    log: Vec<(&'static str, &'static str)>,
}

/// A pass that has read the log, and has not invalidated anything yet.
pub(crate) struct Pass(ManualSource, u64, Vec<(&'static str, &'static str)>);

impl ManualSource {
    pub(crate) fn strict() -> Self {
        let state =
            State { passing: Passing::Succeeds, begun: 0, caches: Vec::new(), log: Vec::new() };
        let shared = Shared { state: Mutex::new(state), ended: watch::Sender::new((0, 0)) };
        Self { shared: Arc::new(shared), is_strict: true }
    }

    /// A view whose caches give hits without asking.
    pub(crate) fn lagging(&self) -> Self {
        Self { is_strict: false, ..self.clone() }
    }

    pub(crate) fn set(&self, passing: Passing) {
        self.shared.state.lock().unwrap().passing = passing;
    }

    pub(crate) fn commit(&self, namespace: &'static str, key: &'static str) {
        self.shared.state.lock().unwrap().log.push((namespace, key));
    }

    pub(crate) fn begun(&self) -> u64 {
        self.shared.state.lock().unwrap().begun
    }

    pub(crate) fn begin(&self) -> Pass {
        let mut state = self.shared.state.lock().unwrap();
        state.begun += 1;
        Pass(self.clone(), state.begun, std::mem::take(&mut state.log))
    }
}

impl Pass {
    pub(crate) async fn succeed(self) {
        let Self(source, number, rows) = self;
        let caches = source.shared.state.lock().unwrap().caches.clone();
        for cache in caches.iter().filter_map(Weak::upgrade) {
            let mut changes = Changes::default();
            let own = rows.iter().filter(|(namespace, _)| *namespace == cache.namespace().name());
            own.for_each(|(_, key)| changes.add_key((*key).to_owned()));
            _ = cache.invalidate(&changes).await;
        }
        source.shared.ended.send_replace((number, number));
    }

    fn fail(self) {
        let Self(source, number, rows) = self;
        source.shared.state.lock().unwrap().log.extend(rows);
        source.shared.ended.send_modify(|(ended, _)| *ended = number);
    }
}

impl Source for ManualSource {
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error> {
        if !self.is_strict {
            cache.upgrade().unwrap().serve_until(Timestamp::MAX);
        }
        self.shared.state.lock().unwrap().caches.push(cache);
        Ok(Box::new(self.clone()))
    }
}

impl Subscription for ManualSource {
    fn is_current(&self) -> BoxFuture<'_, bool> {
        Box::pin(async { !self.is_strict })
    }

    fn probe<'a>(
        &'a self,
        _: &'a [&'a str],
        _: &'a [&'a str],
    ) -> BoxFuture<'a, Result<bool, Error>> {
        Box::pin(async { Ok(true) })
    }

    fn loader_added(&self) {}

    fn passes(&self) -> Option<&dyn Passes> {
        Some(self)
    }
}

impl Passes for ManualSource {
    fn source_id(&self) -> u64 {
        Arc::as_ptr(&self.shared).addr() as u64
    }

    fn is_strict(&self) -> bool {
        self.is_strict
    }

    fn next(&self) -> u64 {
        self.begun() + 1
    }

    fn wait(&self, pass: u64) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            let passing = self.shared.state.lock().unwrap().passing;
            match passing {
                _ if self.begun() >= pass => {}
                Passing::Succeeds => self.begin().succeed().await,
                Passing::Fails => self.begin().fail(),
                Passing::Held => {}
            }
            let mut ended = self.shared.ended.subscribe();
            ended.wait_for(|(ended, _)| *ended >= pass).await.unwrap().1 >= pass
        })
    }

    fn age(&self) -> Option<Duration> {
        None
    }
}
