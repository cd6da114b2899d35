//! A call of a loader, seen from inside. Its reads hand up their fences through here, and its own
//! loads learn which loads are waiting for them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use cascache_core::{Input, Life, Stamp, Tag, event::Unfit};
use parking_lot::Mutex;

use super::{
    CacheId,
    access::Currency,
    inherited::{Inheritance, Proof, tag_of},
    inputs::Inputs,
    waits::Node,
};
use crate::many::Many;

/// The most keys times inputs of one batch, since each of its entries lists them all.
const MAX_BATCH_INPUTS: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Scope {
    call: Arc<LoaderCall>,
    /// The one key of a batch that is being loaded here, if that is known.
    only: Option<usize>,
    pub(super) tracks: bool,
}

/// One call of a loader.
pub(super) struct LoaderCall {
    pub(super) node: Node,
    pub(super) keys: Many<Arc<str>>,
    /// If the cache has layers: them, and each key's place and tags, which they are to share.
    pub(super) layers: Option<Layers>,
    pub(super) inputs: Arc<Inputs>,
    pub(super) currency: Currency,
    pub(super) key_list: AtomicUsize,
    /// What one key inherits, and under `None` what all do.
    pub(super) reads: Mutex<Option<BTreeMap<Option<usize>, Inheritance>>>,
    pub(super) outer: Option<Scope>,
}

pub(super) struct Layers {
    pub(super) caches: Vec<CacheId>,
    pub(super) keys: HashMap<Arc<str>, (usize, Vec<String>)>,
}

/// What one key's value has inherited.
pub(super) struct Inherited {
    pub(super) inputs: Result<Option<Arc<[Input]>>, Unfit>,
    pub(super) limit: Option<Life>,
}

impl Scope {
    pub(super) fn of(call: &Arc<LoaderCall>) -> Self {
        Self { call: Arc::clone(call), only: None, tracks: true }
    }

    /// Whether `cache` is being read for a layer above that is too far behind its source to give a
    /// hit. A change that has yet to reach that layer has not reached this one either.
    pub(super) fn is_under_closed_gate(&self, cache: CacheId) -> bool {
        std::iter::successors(Some(self), |it| it.call.outer.as_ref()).any(
            |Self { call, .. }| {
                call.layers.as_ref().is_some_and(|layers| layers.caches.contains(&cache))
                    && !call.inputs.own().is_open(|| call.inputs.own().observer.now())
            },
        )
    }

    /// Says that the loader is about to be given `keys`, which are its call's keys in their order.
    pub(super) fn note_key_list<K>(&self, keys: &[K]) {
        self.call.key_list.store(keys.as_ptr().addr(), Relaxed);
    }

    /// Narrows it to the load of `keys[at]`. A loader may pass keys of its own choice to another, and
    /// mix the results, so this holds only for the very list that the cache gave out.
    pub(super) fn narrow_to<K>(&mut self, keys: &[K], at: usize) {
        if self.call.key_list.load(Relaxed) == keys.as_ptr().addr()
            && self.call.keys.len() == keys.len()
        {
            self.only = Some(at);
        }
    }

    /// If the cache of `inputs` is one that the value inherits from: the currency of the call that
    /// loads, and whether that call's passes cover the cache.
    pub(super) fn currency_for(&self, inputs: &Inputs) -> Option<(Currency, bool)> {
        let (call, cache) = (&self.call, inputs.own().id);
        if !self.tracks || call.currency == Currency::Lagging {
            None
        } else if call.inputs.includes(cache) {
            Some((call.currency, true))
        } else {
            let is_layer = call.layers.as_ref().is_some_and(|it| it.caches.contains(&cache));
            is_layer.then(|| (call.currency, call.inputs.cover(inputs)))
        }
    }

    pub(super) fn node(&self) -> Node {
        self.call.node
    }

    /// The keys of each load of `cache` that is waiting for the current one.
    pub(super) fn loads_of(&self, cache: CacheId) -> impl Iterator<Item = &[Arc<str>]> {
        let scopes = std::iter::successors(Some(self), |scope| scope.call.outer.as_ref());
        scopes.filter(move |scope| scope.call.inputs.own().id == cache).map(|scope| {
            let keys = &scope.call.keys;
            scope.only.map_or(&keys[..], |at| &keys[at..=at])
        })
    }

    /// The place and tags of `key`, if it is being loaded here and `cache` is a layer below.
    pub(super) fn as_copy(&self, cache: CacheId, key: &str) -> Option<(usize, &[String])> {
        let layers = self.call.layers.as_ref().filter(|it| it.caches.contains(&cache))?;
        let (at, tags) = layers.keys.get(key)?;
        (self.tracks && self.only.is_none_or(|only| only == *at)).then_some((*at, &tags[..]))
    }

    /// Lets the value that is being loaded inherit from a read of `key` in the cache of `inputs`.
    /// `limit` is how long a layer above may keep the answer.
    pub(super) fn inherit(&self, inputs: &Inputs, key: &str, proof: &Proof, limit: Option<Life>) {
        let (call, cache) = (&self.call, inputs.own());
        let copy = self.as_copy(cache.id, key);
        let is_input = call.inputs.includes(cache.id);
        if !is_input && call.layers.as_ref().is_none_or(|it| !it.caches.contains(&cache.id)) {
            return call.inputs.warn_of_undeclared();
        }
        let mut inherited = call.reads.lock();
        let inherited = inherited
            .get_or_insert_default()
            .entry(copy.map(|(at, _)| at).or(self.only))
            .or_default();
        if let (Some(_), Some(limit)) = (copy, limit) {
            inherited.shorten(limit);
        }
        // An invalidation from above reaches a copy by its own key and tags, so it need inherit
        // only the lower entry's inputs.
        let covers = |stamp: &Stamp, tags: &[String]| {
            stamp.tags().iter().map(Tag::name).eq(tags)
                && stamp.inputs().iter().all(|it| {
                    tag_of(&cache.observer.namespace, it).is_some()
                        || call.inputs.agree_on(it.key(), inputs)
                })
        };
        match (proof, copy) {
            _ if is_input => inherited.add_answer(&cache.observer.namespace, key, proof),
            (Proof::Bypassed, Some(_)) => {}
            (Proof::Fenced(stamp), Some((_, tags))) if covers(stamp, tags) => {
                inherited.add_copy(&cache.observer.namespace, stamp);
            }
            _ => inherited.spoil(Unfit::LowerLayer),
        }
    }
}

impl LoaderCall {
    /// Changes what the key at this place inherits.
    pub(super) fn with_reads<R>(&self, at: usize, change: impl FnOnce(&mut Inheritance) -> R) -> R {
        change(self.reads.lock().get_or_insert_default().entry(Some(at)).or_default())
    }

    /// What each key has inherited, once the loader has returned, unless it has read nothing.
    pub(super) fn inherited(&self) -> Option<Vec<Inherited>> {
        let mut each = self.reads.lock().take()?;
        let mut all = each.remove(&None).unwrap_or_default();
        if all.len().saturating_mul(self.keys.len()) > MAX_BATCH_INPUTS {
            all.spoil(Unfit::TooManyInputs);
        }
        let common = if all.is_empty() { Ok(None) } else { all.inputs() };
        let inherited = (0..self.keys.len()).map(|at| match each.remove(&Some(at)) {
            None => Inherited { inputs: common.clone(), limit: None },
            Some(own) if own.is_empty() => Inherited { inputs: common.clone(), limit: own.limit },
            Some(mut own) => {
                own.add_all(&all);
                Inherited { inputs: own.inputs(), limit: own.limit }
            }
        });
        Some(inherited.collect())
    }
}
