//! The caches whose fences this one's entries may inherit, and the check of those fences.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache_core::{
    Error, Fence, KeyKind, Namespace, Stamp, StorageKey,
    event::{EventKind, Operation},
    limits::MAX_BATCH_KEYS,
};
use futures_util::future::{join, join_all};

use super::{CacheId, call::Currency, gate::Gate, strictness::Strictness};
use crate::{invalidation::Invalidator, observer::Observer, storage::Fences};

/// A cache as an input, whatever its values are.
#[derive(Clone)]
pub(crate) struct InputCache {
    pub(super) id: CacheId,
    pub(super) namespace: Namespace,
    pub(super) fences: Arc<dyn Fences>,
    pub(super) invalidator: Arc<Invalidator>,
    /// Its gate if it has a source, with the clock that the gate goes by.
    pub(super) gate: Option<(Arc<Gate>, Arc<Observer>)>,
    pub(super) strictness: Arc<Strictness>,
}

impl InputCache {
    /// Whether it has the source with this id.
    pub(super) fn follows(&self, source: u64) -> bool {
        self.gate.iter().flat_map(|(gate, _)| gate.source_ids()).any(|id| id == Some(source))
    }
}

pub(crate) struct Inputs {
    /// The cache itself, and then all that it derives from, however indirectly.
    caches: Vec<InputCache>,
    observer: Arc<Observer>,
    warned: AtomicBool,
}

/// One fence to check: its cache's place in [`Inputs`], and its entry or tag.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Need<'a> {
    cache: usize,
    kind: KeyKind,
    name: &'a str,
    fence: Fence,
}

/// Why fences are checked.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// What memory or a lease can prove is not asked of a store.
    Read,
    /// Each is asked of its store, and made to last this long.
    Write(Duration),
}

impl Inputs {
    pub(super) fn new(
        own: InputCache,
        declared: Vec<InputCache>,
        observer: Arc<Observer>,
    ) -> Result<Self, Error> {
        let mut caches = vec![own];
        for input in declared {
            let name = input.namespace.name();
            if caches[0].fences.are_shared() && !input.fences.are_shared() {
                return Err(Error::config(format!(
                    "a cache with shared fences cannot derive from {name:?}, whose fences other \
                     replicas cannot see: build {name:?} on a shared store, or this one in memory"
                )));
            }
            match caches.iter().find(|known| known.namespace == input.namespace) {
                None => caches.push(input),
                Some(known) if known.id == input.id => {}
                Some(_) => {
                    return Err(Error::config(format!(
                        "among this cache and those that it derives from, two are called \
                         {name:?}: rename one, or pass clones of one cache"
                    )));
                }
            }
        }
        Ok(Self { caches, observer, warned: AtomicBool::new(false) })
    }

    pub(crate) fn caches(&self) -> &[InputCache] {
        &self.caches
    }

    pub(super) fn own(&self) -> &InputCache {
        &self.caches[0]
    }

    pub(super) fn includes(&self, cache: CacheId) -> bool {
        self.caches.iter().any(|known| known.id == cache)
    }

    /// Whether a call that has waited for these inputs has waited for all that `layer` follows.
    pub(super) fn cover(&self, layer: &Self) -> bool {
        let mut sources = layer.own().gate.iter().flat_map(|(gate, _)| gate.source_ids());
        sources.all(|source| source.is_some_and(|source| self.own().follows(source)))
            && layer.caches[1..].iter().all(|input| self.includes(input.id))
    }

    /// Whether these inputs and `other` check the fence of `key` in the same cache.
    pub(super) fn agree_on(&self, key: &StorageKey, other: &Self) -> bool {
        other.place(key).is_some_and(|at| self.includes(other.caches[at].id))
    }

    /// Says, once, that a loader has read a cache whose invalidations do not reach this one.
    pub(super) fn warn_of_undeclared(&self) {
        if !self.warned.swap(true, Relaxed) {
            let message = "a loader read another cache whose invalidations do not reach this one: \
                name it in derives_from, return it from Loader::as_layer, or wrap the read in \
                untracked";
            self.observer.emit(None, EventKind::Warning { message });
        }
    }

    /// Whether all that `stamp` has inherited is known to be live, without asking a store.
    #[inline]
    pub(super) fn prove(&self, stamp: &Stamp) -> bool {
        stamp.inputs().is_empty() || self.prove_each(stamp)
    }

    #[inline(never)]
    fn prove_each(&self, stamp: &Stamp) -> bool {
        self.needs(stamp)
            .all(|need| need.is_some_and(|need| self.is_open(need) && self.proves(need)))
    }

    /// Whether all that each stamp has inherited is live. A fence that cannot be checked is not.
    /// The caches are asked side by side, so it takes one round trip.
    pub(super) async fn check(
        &self,
        stamps: &[&Stamp],
        purpose: Purpose,
        currency: Currency,
    ) -> Vec<bool> {
        let needs = || stamps.iter().flat_map(|stamp| self.needs(stamp)).flatten();
        let mut behind = Vec::new();
        for (at, cache) in self.caches.iter().enumerate() {
            if let Some((gate, clock)) = &cache.gate
                && currency != Currency::Current
                && needs().any(|need| need.cache == at)
                && !gate.admits(clock.now()).await
            {
                behind.push(at);
            }
        }
        let mut live = HashMap::new();
        let mut questions = vec![Vec::new(); self.caches.len()];
        for need in needs() {
            live.entry(need).or_insert_with(|| {
                if behind.contains(&need.cache) {
                    return false;
                }
                let proven = matches!(purpose, Purpose::Read) && self.proves(need);
                // Debts are asked about first: one that is settled later still covers the reply.
                if !proven && !self.caches[need.cache].invalidator.owes(need.kind, need.name) {
                    questions[need.cache].push(need);
                }
                proven
            });
        }
        let asked = questions.iter().flat_map(|needs| rounds(needs));
        let asked: Vec<_> = asked.map(|needs| self.ask(needs, purpose)).collect();
        live.extend(join_all(asked).await.into_iter().flatten());
        let is_live = |need: Option<Need<'_>>| need.is_some_and(|need| live[&need]);
        stamps.iter().map(|stamp| self.needs(stamp).all(is_live)).collect()
    }

    /// Asks one cache's storage. `needs` names no entry or tag twice.
    async fn ask<'a>(&self, needs: Vec<Need<'a>>, purpose: Purpose) -> Vec<(Need<'a>, bool)> {
        let InputCache { namespace, fences, .. } = &self.caches[needs[0].cache];
        let key = |need: &Need<'_>| match need.kind {
            KeyKind::Tag => Ok((namespace.tag(need.name)?, need.fence)),
            _ => Ok((namespace.entry(need.name)?, need.fence)),
        };
        let asking = async {
            let keys = needs.iter().map(key).collect::<Result<Vec<_>, Error>>()?;
            let Purpose::Write(ttl) = purpose else { return fences.check(&keys).await };
            let (verdicts, extended) = join(fences.check(&keys), fences.extend(&keys, ttl)).await;
            extended?;
            let verdicts = verdicts?;
            // A leased copy can outlive its fence, and would be handed up again and again.
            for (need, _) in needs.iter().zip(&verdicts).filter(|(_, live)| !**live) {
                fences.drop_copies(need.kind, need.name);
            }
            Ok(verdicts)
        };
        let verdicts = asking.await.unwrap_or_else(|error| {
            self.observer.store_error(None, Operation::Read, &error);
            Vec::new()
        });
        needs.into_iter().zip(verdicts).collect()
    }

    fn is_open(&self, need: Need<'_>) -> bool {
        self.caches[need.cache].gate.as_ref().is_none_or(|(gate, clock)| gate.is_open(clock.now()))
    }

    fn proves(&self, need: Need<'_>) -> bool {
        let InputCache { fences, invalidator, .. } = &self.caches[need.cache];
        !invalidator.owes(need.kind, need.name) && fences.proves(need.kind, need.name, need.fence)
    }

    /// The inputs of `stamp`, and with them its tags. `None` is one of a cache that is not known.
    fn needs<'a>(&self, stamp: &'a Stamp) -> impl Iterator<Item = Option<Need<'a>>> {
        let inputs = stamp.inputs().iter().map(|input| {
            let (key, fence) = (input.key(), input.fence());
            Some(Need { cache: self.place(key)?, kind: key.kind(), name: key.name(), fence })
        });
        let tags = if stamp.inputs().is_empty() { &[] } else { stamp.tags() };
        inputs.chain(tags.iter().map(|tag| {
            Some(Need { cache: 0, kind: KeyKind::Tag, name: tag.name(), fence: tag.fence() })
        }))
    }

    fn place(&self, key: &StorageKey) -> Option<usize> {
        self.caches.iter().position(|cache| cache.namespace.prefix() == key.prefix())
    }
}

/// Splits one cache's needs into calls that a store takes: of bounded size, and with no key twice.
/// Two entries may have inherited different fences of one key.
fn rounds<'a>(needs: &[Need<'a>]) -> Vec<Vec<Need<'a>>> {
    let (mut rounds, mut met) = (Vec::<Vec<_>>::new(), HashMap::new());
    for &need in needs {
        let round: &mut usize = met.entry((need.kind, need.name)).or_default();
        while rounds.get(*round).is_some_and(|it| it.len() == MAX_BATCH_KEYS) {
            *round += 1;
        }
        if *round == rounds.len() {
            rounds.push(Vec::new());
        }
        rounds[*round].push(need);
        *round += 1;
    }
    rounds
}
