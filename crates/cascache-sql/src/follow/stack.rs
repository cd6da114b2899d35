//! A cache with all that it loads from, since an invalidation reaches all of it.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
};

use cascache_core::source::Subscriber;
use sha2::{Digest, Sha256};

/// Where a stack keeps its values.
#[derive(Clone, Default)]
pub(crate) struct Stack {
    parts: Vec<Part>,
    /// If a part outlives this process, the name of the cursor in the database that speaks for it.
    pub(crate) cursor_name: Option<String>,
    /// Whether a part is out of other processes' reach, so that this one must follow for itself.
    pub(crate) has_local: bool,
}

/// A cache, or the stores of its loaders.
#[derive(Clone)]
struct Part {
    cache: Weak<dyn Subscriber>,
    is_loader: bool,
}

impl Stack {
    /// A loader's own store may be of either kind, so it counts as both.
    pub(crate) fn of(top: &Arc<dyn Subscriber>) -> Self {
        let (mut parts, mut shared, mut has_local) = (Vec::new(), BTreeSet::new(), false);
        for cache in with_layers(top) {
            for is_loader in [false].into_iter().chain(cache.has_loader_store().then_some(true)) {
                parts.push(Part { cache: Arc::downgrade(&cache), is_loader });
                has_local |= is_loader || !cache.shares_fences();
                if is_loader || cache.shares_fences() {
                    shared.insert((cache.namespace().name().to_owned(), is_loader));
                }
            }
        }
        Self { parts, cursor_name: cursor_name(top.namespace().name(), &shared), has_local }
    }

    pub(crate) fn has_shared(&self) -> bool {
        self.cursor_name.is_some()
    }

    /// Whether `cache` is one of its parts.
    pub(crate) fn includes(&self, cache: &Weak<dyn Subscriber>) -> bool {
        self.parts.iter().any(|part| part.cache.ptr_eq(cache))
    }

    /// Whether it has every part of `other`.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        other.parts.iter().all(|part| self.parts.contains(part))
    }
}

impl PartialEq for Stack {
    fn eq(&self, other: &Self) -> bool {
        self.covers(other) && other.covers(self)
    }
}

impl PartialEq for Part {
    fn eq(&self, other: &Self) -> bool {
        self.cache.ptr_eq(&other.cache) && self.is_loader == other.is_loader
    }
}

/// A cursor speaks only for the stores that its process invalidated, so stacks share one only if
/// they have the same shared parts.
fn cursor_name(namespace: &str, shared: &BTreeSet<(String, bool)>) -> Option<String> {
    if shared.iter().all(|(name, is_loader)| name == namespace && !is_loader) {
        return shared.first().map(|_| namespace.to_owned());
    }
    let mut hash = Sha256::new();
    for (name, is_loader) in shared {
        hash.update(format!("{}:{name}{}", name.len(), u8::from(*is_loader)));
    }
    let digits: String = hash.finalize()[..8].iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!("{namespace}#{digits}"))
}

pub(crate) fn with_layers(cache: &Arc<dyn Subscriber>) -> Vec<Arc<dyn Subscriber>> {
    let mut all = cache.layers();
    all.push(Arc::clone(cache));
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_of_cursors_are_frozen() {
        let name = |parts: &[(&str, bool)]| {
            cursor_name("user", &parts.iter().map(|&(name, it)| (name.to_owned(), it)).collect())
        };
        assert_eq!(name(&[]), None);
        assert_eq!(name(&[("user", false)]).unwrap(), "user");
        assert_eq!(name(&[("user", false), ("row", false)]).unwrap(), "user#f19d98e220846be3");
        assert_eq!(name(&[("user", true)]).unwrap(), "user#f3dd36aed1c2e762");
    }
}
