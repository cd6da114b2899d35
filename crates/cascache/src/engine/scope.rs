//! The loader that the current task is inside of. Its reads hand up their fences through here, and
//! its own loads learn which loads are waiting for them.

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
    bypass::Bypass,
    call::Currency,
    inherited::{Proof, Reads, tag_of},
    inputs::Inputs,
    waits::Node,
};
use crate::storage::Many;

/// The most keys times inputs of one batch, since each of its entries lists them all.
const MAX_BATCH_INPUTS: usize = 1 << 20;

tokio::task_local! {
    static CURRENT: Option<Scope>;
}

/// Runs `future` so that the value being loaded inherits nothing from its reads.
///
/// Use it for a read that the value does not depend on, or whose staleness you accept.
///
/// ```
/// use cascache::{Cache, Error, untracked};
///
/// async fn page(cache: &Cache<String>) -> Result<String, Error> {
///     let render = async || {
///         let banner = untracked(cache.get("banner")).await?;
///         Ok::<_, Error>(format!("{}<p>Hello</p>", banner.unwrap_or_default()))
///     };
///     cache.get_or_load("page", render).await
/// }
/// ```
pub async fn untracked<F: IntoFuture>(future: F) -> F::Output {
    let scope = Scope::current().map(|scope| Scope { tracks: false, ..scope });
    CURRENT.scope(scope, future.into_future()).await
}

/// Makes the reads of `future` count as those of the loader that calls this, wherever the future
/// runs. Without it, a value inherits nothing from a task that its loader spawns.
///
/// The loader must wait for the task. Outside a loader it changes nothing.
///
/// ```
/// use cascache::{BoxError, Cache, tracked};
///
/// async fn render(cache: Cache<String>) -> Result<String, BoxError> {
///     let name = tokio::spawn(tracked(async move { cache.get("name").await }));
///     Ok(format!("Hello, {}", name.await??.unwrap_or_default()))
/// }
/// ```
pub fn tracked<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> + use<F> {
    CURRENT.scope(Scope::current(), Bypass::within(Bypass::current(), future.into_future()))
}

/// Runs `future` so that its reads run their loaders, and neither hit, share a load nor store.
///
/// Use it where a loader reads through an open transaction. Such a loader must see the transaction's
/// own writes, and nobody else may see them, since they may never commit.
///
/// It covers every cache. Inside it `get` finds nothing, tickets and versions store nothing, and `put`
/// only invalidates. Invalidations work as always. It reaches a task that `future` spawns only through
/// [`tracked`](crate::tracked).
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), cascache::Error> {
/// use cascache::{Cache, bypass};
///
/// let stock: Cache<u32> = Cache::builder("stock").in_memory(100)?;
/// let read = |row| stock.get_or_load("7", async move || std::io::Result::Ok(row));
/// assert_eq!(read(10).await?, 10);
/// assert_eq!(bypass(read(9)).await?, 9);
/// assert_eq!(stock.get("7").await?, Some(10));
/// # Ok(())
/// # }
/// ```
pub async fn bypass<F: IntoFuture>(future: F) -> F::Output {
    let future = Bypass::within(Some(Bypass::All), future.into_future());
    CURRENT.scope(Scope::current(), future).await
}

/// Says that the loader is about to be given `keys`, which are its call's keys in their order.
pub(crate) fn note_key_list<K>(keys: &[K]) {
    if let Some(scope) = Scope::current() {
        scope.call.key_list.store(keys.as_ptr().addr(), Relaxed);
    }
}

/// Runs the load of `keys[at]` alone, so that the batch's other keys inherit nothing from it.
///
/// A loader may pass keys of its own choice to another, and mix the results. So this holds only
/// for the very list that the cache gave out.
pub(crate) fn for_key<K, F: Future>(
    keys: &[K],
    at: usize,
    load: F,
) -> impl Future<Output = F::Output> + use<K, F> {
    let mut scope = Scope::current();
    if let Some(Scope { call, only, .. }) = &mut scope
        && call.key_list.load(Relaxed) == keys.as_ptr().addr()
        && call.keys.len() == keys.len()
    {
        *only = Some(at);
    }
    CURRENT.scope(scope, load)
}

#[derive(Clone)]
pub(super) struct Scope {
    call: Arc<LoaderCall>,
    /// The one key of a batch that is being loaded here, if that is known.
    only: Option<usize>,
    tracks: bool,
}

/// One call of a loader.
pub(super) struct LoaderCall {
    node: Node,
    keys: Many<Arc<str>>,
    /// If the cache has layers: them, and each key's place and tags, which they are to share.
    layers: Option<Layers>,
    inputs: Arc<Inputs>,
    currency: Currency,
    key_list: AtomicUsize,
    /// What one key inherits, and under `None` what all do.
    reads: Mutex<BTreeMap<Option<usize>, Reads>>,
    outer: Option<Scope>,
}

pub(super) struct Layers {
    pub(super) caches: Vec<CacheId>,
    pub(super) keys: HashMap<Arc<str>, (usize, Vec<String>)>,
}

/// A read that has been answered, for the loader that made it.
pub(super) struct AnsweredRead<'a> {
    /// Those of the cache that answered.
    pub(super) inputs: &'a Inputs,
    pub(super) key: &'a str,
    pub(super) proof: &'a Proof,
    /// How long a layer above may keep the answer.
    pub(super) limit: Option<Life>,
}

/// What one key's value has inherited.
#[derive(Clone)]
pub(super) struct Inherited {
    pub(super) inputs: Result<Option<Arc<[Input]>>, Unfit>,
    pub(super) limit: Option<Life>,
}

impl Scope {
    pub(super) fn current() -> Option<Self> {
        CURRENT.try_with(Option::clone).ok().flatten()
    }

    #[inline]
    pub(super) fn is_tracking() -> bool {
        CURRENT.try_with(|scope| scope.as_ref().is_some_and(|it| it.tracks)).unwrap_or(false)
    }

    /// Whether a hit has nothing to hand up, and is not bypassed. `CURRENT` is set inside every
    /// bypass, so most hits look at one task-local only.
    #[inline]
    pub(super) fn allows_plain_hit() -> bool {
        let is_plain = |scope: &Option<Self>| {
            scope.as_ref().is_none_or(|it| !it.tracks) && Bypass::current().is_none()
        };
        CURRENT.try_with(is_plain).unwrap_or(true)
    }

    /// Whether `cache` is being read for a layer above that is too far behind its source to give a
    /// hit. A change that has yet to reach that layer has not reached this one either.
    pub(super) fn is_under_closed_gate(cache: CacheId) -> bool {
        let is_closed = |Self { call, .. }: &Self| {
            call.layers.as_ref().is_some_and(|layers| layers.caches.contains(&cache))
                && call.inputs.own().gate.as_ref().is_some_and(|(it, at)| !it.is_open(at.now()))
        };
        let any = |scope: &Option<Self>| {
            std::iter::successors(scope.as_ref(), |it| it.call.outer.as_ref()).any(is_closed)
        };
        CURRENT.try_with(any).unwrap_or(false)
    }

    /// The load that the current task is inside of, if any.
    pub(super) fn current_load() -> Option<Node> {
        CURRENT.try_with(|scope| scope.as_ref().map(Self::node)).ok().flatten()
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

    /// Lets the value that is being loaded inherit from `read`.
    pub(super) fn inherit(&self, read: &AnsweredRead<'_>) {
        let (call, cache) = (&self.call, read.inputs.own());
        if !self.tracks {
            return;
        }
        let copy = self.as_copy(cache.id, read.key);
        let is_input = call.inputs.includes(cache.id);
        if !is_input && call.layers.as_ref().is_none_or(|it| !it.caches.contains(&cache.id)) {
            return call.inputs.warn_of_undeclared();
        }
        let mut inherited = call.reads.lock();
        let inherited = inherited.entry(copy.map(|(at, _)| at).or(self.only)).or_default();
        if let (Some(_), Some(limit)) = (copy, read.limit) {
            inherited.shorten(limit);
        }
        // An invalidation from above reaches a copy by its own key and tags, so it need inherit
        // only the lower entry's inputs.
        let covers = |stamp: &Stamp, tags: &[String]| {
            stamp.tags().iter().map(Tag::name).eq(tags)
                && stamp.inputs().iter().all(|it| {
                    tag_of(&cache.namespace, it).is_some()
                        || call.inputs.agree_on(it.key(), read.inputs)
                })
        };
        match (read.proof, copy) {
            _ if is_input => inherited.add_answer(&cache.namespace, read.key, read.proof),
            (Proof::Bypassed, Some(_)) => {}
            (Proof::Fenced(stamp), Some((_, tags))) if covers(stamp, tags) => {
                inherited.add_copy(&cache.namespace, stamp);
            }
            _ => inherited.spoil(Unfit::LowerLayer),
        }
    }
}

impl LoaderCall {
    pub(super) fn new(
        node: Node,
        keys: Many<Arc<str>>,
        layers: Option<Layers>,
        inputs: Arc<Inputs>,
        currency: Currency,
        outer: Option<Scope>,
    ) -> Arc<Self> {
        let (key_list, reads) = Default::default();
        Arc::new(Self { node, keys, layers, inputs, currency, key_list, reads, outer })
    }

    pub(super) fn keys(&self) -> &[Arc<str>] {
        &self.keys
    }

    /// Runs `load` as this call.
    pub(super) fn enter<F: Future>(
        self: &Arc<Self>,
        load: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(Some(Scope { call: Arc::clone(self), only: None, tracks: true }), load)
    }

    /// Changes what the key at this place inherits.
    pub(super) fn with_reads<R>(&self, at: usize, change: impl FnOnce(&mut Reads) -> R) -> R {
        change(self.reads.lock().entry(Some(at)).or_default())
    }

    /// What each key has inherited, once the loader has returned.
    pub(super) fn inherited(&self) -> impl Iterator<Item = Inherited> + use<> {
        let mut each = std::mem::take(&mut *self.reads.lock());
        let mut all = each.remove(&None).unwrap_or_default();
        if all.len().saturating_mul(self.keys.len()) > MAX_BATCH_INPUTS {
            all.spoil(Unfit::TooManyInputs);
        }
        let common = if all.is_empty() { Ok(None) } else { all.inputs() };
        (0..self.keys.len()).map(move |at| match each.remove(&Some(at)) {
            None => Inherited { inputs: common.clone(), limit: None },
            Some(own) if own.is_empty() => Inherited { inputs: common.clone(), limit: own.limit },
            Some(mut own) => {
                own.add_all(&all);
                Inherited { inputs: own.inputs(), limit: own.limit }
            }
        })
    }
}
