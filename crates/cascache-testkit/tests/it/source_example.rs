use std::sync::{Arc, Weak};

use cascache_core::{
    BoxFuture, Error,
    source::{Changes, Source, Subscriber, Subscription},
};
use cascache_testkit::SourceHarness;
use tokio::sync::Mutex;

/// Each commit's namespace and changes, in order.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<(String, Changes)>>>);

struct Reader {
    log: Log,
    cache: Weak<dyn Subscriber>,
    /// How many commits the cache has been told of.
    cursor: Mutex<usize>,
}

impl Source for Log {
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error> {
        Ok(Box::new(Reader { log: self.clone(), cache, cursor: Mutex::new(0) }))
    }
}

impl Subscription for Reader {
    fn is_current(&self) -> BoxFuture<'_, bool> {
        Box::pin(async {
            let Some(cache) = self.cache.upgrade() else { return false };
            let mut cursor = self.cursor.lock().await;
            let unread = self.log.0.lock().await[*cursor..].to_vec();
            for (namespace, changes) in unread {
                let is_ours = namespace == cache.namespace().name();
                if is_ours && cache.invalidate(&changes).await.is_err() {
                    return false; // The cursor stays, so the next read tries again.
                }
                *cursor += 1;
            }
            true
        })
    }

    /// No writer invalidates before its commit, so none takes a lock.
    fn probe<'a>(&'a self, _: &[&str], _: &[&str]) -> BoxFuture<'a, Result<bool, Error>> {
        Box::pin(async { Ok(true) })
    }

    fn loader_added(&self) {}
}

impl SourceHarness for Log {
    fn source(&self) -> &dyn Source {
        self
    }

    async fn write(&self, namespace: &str, changes: &Changes) {
        self.0.lock().await.push((namespace.to_owned(), changes.clone()));
    }
}

cascache_testkit::source_suite!(Log::default());
