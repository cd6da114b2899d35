//! The caches whose fences this one's entries may inherit, and the check of those fences.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use cascache_core::{
    Error, Fence, KeyKind, Stamp, StorageKey,
    event::{EventKind, Operation},
    limits::MAX_BATCH_KEYS,
};
use futures_util::future::{OptionFuture, join, join_all};

use super::access::{Access, CacheId, Currency};

pub(crate) struct Inputs {
    /// The cache itself, and then all that it derives from, however indirectly.
    caches: Vec<Access>,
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
    pub(super) fn new(own: Access, declared: Vec<Access>) -> Result<Self, Error> {
        let mut caches = vec![own];
        for input in declared {
            let name = input.observer.namespace.name();
            if caches[0].fences.are_shared() && !input.fences.are_shared() {
                return Err(Error::config(format!(
                    "a cache with shared fences cannot derive from {name:?}, whose fences other \
                     replicas cannot see: build {name:?} on a shared store, or this one in memory"
                )));
            }
            match caches.iter().find(|known| known.observer.namespace.name() == name) {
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
        Ok(Self { caches, warned: AtomicBool::new(false) })
    }

    pub(crate) fn caches(&self) -> &[Access] {
        &self.caches
    }

    pub(super) fn own(&self) -> &Access {
        &self.caches[0]
    }

    pub(super) fn includes(&self, cache: CacheId) -> bool {
        self.caches.iter().any(|known| known.id == cache)
    }

    /// Whether a call that has waited for these inputs has waited for all that `layer` follows.
    pub(super) fn cover(&self, layer: &Self) -> bool {
        let mut sources = layer.own().source_ids();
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
            self.own().observer.emit(None, EventKind::Warning { message });
        }
    }

    /// Whether all that `stamp` has inherited is known to be live, without asking a store.
    pub(super) fn prove(&self, stamp: &Stamp) -> bool {
        let proves = |Need { cache, kind, name, fence }: Need<'_>| {
            self.caches[cache].allows(kind, name)
                && self.caches[cache].fences.proves(kind, name, fence)
        };
        stamp.inputs().is_empty() || self.needs(stamp).all(|need| need.is_some_and(proves))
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
        let mut admitted = Vec::with_capacity(self.caches.len());
        for (at, cache) in self.caches.iter().enumerate() {
            admitted.push(needs().any(|need| need.cache == at) && cache.admits(currency).await);
        }
        let mut live = HashMap::new();
        let mut questions = vec![Vec::new(); self.caches.len()];
        for need @ Need { cache, kind, name, fence } in needs() {
            live.entry(need).or_insert_with(|| {
                let Access { fences, invalidator, .. } = &self.caches[cache];
                // Debts are asked about first: one that is settled later still covers the reply.
                let may_read = admitted[cache] && !invalidator.owes(kind, name);
                let proven = may_read
                    && matches!(purpose, Purpose::Read)
                    && fences.proves(kind, name, fence);
                if may_read && !proven {
                    questions[cache].push(need);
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
        let Access { observer, fences, .. } = &self.caches[needs[0].cache];
        let namespace = &observer.namespace;
        let key = |need: &Need<'_>| match need.kind {
            KeyKind::Tag => Ok((namespace.tag(need.name)?, need.fence)),
            _ => Ok((namespace.entry(need.name)?, need.fence)),
        };
        let asking = async {
            let keys = needs.iter().map(key).collect::<Result<Vec<_>, Error>>()?;
            let Purpose::Write(ttl) = purpose else { return fences.check(&keys).await };
            let extending = OptionFuture::from(fences.remote().map(|it| it.extend(&keys, ttl)));
            let (verdicts, extended) = join(fences.check(&keys), extending).await;
            extended.transpose()?;
            let verdicts = verdicts?;
            // A leased copy can outlive its fence, and would be handed up again and again.
            for (need, _) in needs.iter().zip(&verdicts).filter(|(_, live)| !**live) {
                fences.drop_copies(need.kind, need.name);
            }
            Ok(verdicts)
        };
        let verdicts = asking.await.unwrap_or_else(|error| {
            self.own().observer.store_error(None, Operation::Read, &error);
            Vec::new()
        });
        needs.into_iter().zip(verdicts).collect()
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
        self.caches.iter().position(|cache| cache.observer.namespace.prefix() == key.prefix())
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
