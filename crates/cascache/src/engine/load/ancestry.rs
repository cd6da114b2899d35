//! The loads that the current task is inside of, so that a cycle is an error and not a deadlock.

use std::sync::Arc;

use crate::engine::CacheId;

tokio::task_local! {
    static CURRENT: Ancestry;
}

#[derive(Clone, Default)]
pub(super) struct Ancestry(Option<Arc<Ancestor>>);

struct Ancestor {
    cache: CacheId,
    /// Sorted.
    keys: Vec<String>,
    outer: Ancestry,
}

impl Ancestry {
    pub(super) fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    /// Whether any load of `cache` is waiting for the current one.
    pub(super) fn is_inside(&self, cache: CacheId) -> bool {
        self.loads_of(cache).next().is_some()
    }

    pub(super) fn is_loading(&self, cache: CacheId, key: &str) -> bool {
        self.loads_of(cache)
            .any(|load| load.keys.binary_search_by(|it| it.as_str().cmp(key)).is_ok())
    }

    /// Runs `load` as the load of `keys`, inside these.
    pub(super) fn enter<F: Future>(
        &self,
        cache: CacheId,
        mut keys: Vec<String>,
        load: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        keys.sort_unstable();
        CURRENT.scope(Self(Some(Arc::new(Ancestor { cache, keys, outer: self.clone() }))), load)
    }

    fn loads_of(&self, cache: CacheId) -> impl Iterator<Item = &Ancestor> {
        std::iter::successors(self.0.as_deref(), |load| load.outer.0.as_deref())
            .filter(move |load| load.cache == cache)
    }
}
