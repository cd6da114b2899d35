//! A source that a test steers.

use std::sync::{Arc, Mutex, Weak};

use cascache::core::{
    BoxFuture, Error, Timestamp,
    source::{Changes, Source, Subscriber, Subscription},
};

#[derive(Clone, Default)]
pub(crate) struct Steered {
    /// Whether its writers tell the caches what they hold.
    reports_holds: bool,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    caches: Vec<Weak<dyn Subscriber>>,
    locked: Vec<String>,
}

/// A writer that has locked and invalidated a tag. Dropping it is its commit.
pub(crate) struct Writer {
    source: Steered,
    _holds: Vec<Box<dyn Send + Sync>>,
}

impl Steered {
    pub(crate) fn new(reports_holds: bool) -> Self {
        Self { reports_holds, ..Self::default() }
    }

    pub(crate) async fn begin_commit(&self, tag: &str) -> Writer {
        self.state.lock().unwrap().locked.push(tag.to_owned());
        let caches = self.caches().into_iter().filter(|_| self.reports_holds);
        let holds = caches.filter_map(|cache| cache.hold(&change_of(tag))).collect();
        self.invalidate(tag).await;
        Writer { source: self.clone(), _holds: holds }
    }

    async fn invalidate(&self, tag: &str) {
        for cache in self.caches() {
            cache.invalidate(&change_of(tag)).await.unwrap();
        }
    }

    fn caches(&self) -> Vec<Arc<dyn Subscriber>> {
        self.state.lock().unwrap().caches.iter().filter_map(Weak::upgrade).collect()
    }
}

fn change_of(tag: &str) -> Changes {
    let mut changes = Changes::default();
    changes.add_tag(tag.to_owned());
    changes
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.source.state.lock().unwrap().locked.clear();
    }
}

impl Source for Steered {
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error> {
        cache.upgrade().unwrap().serve_until(Timestamp::MAX);
        self.state.lock().unwrap().caches.push(cache);
        Ok(Box::new(self.clone()))
    }
}

impl Subscription for Steered {
    fn is_current(&self) -> BoxFuture<'_, bool> {
        Box::pin(async { true })
    }

    fn probe<'a>(
        &'a self,
        _keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<bool, Error>> {
        let is_locked = self.state.lock().unwrap().locked.iter().any(|it| tags.contains(&&**it));
        Box::pin(async move { Ok(!is_locked) })
    }

    fn reports_holds(&self) -> bool {
        self.reports_holds
    }

    fn loader_added(&self) {}
}
