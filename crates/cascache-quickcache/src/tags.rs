//! The live fence of each tag.

use std::sync::{
    Arc, OnceLock,
    atomic::{
        AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use cascache_core::{Error, Fence};
use quick_cache::{Lifecycle, UnitWeighter, sync::Cache};

use crate::{
    key::{Id, Seed},
    reservations::{fence_of, number_of},
};

const MAX_SLOTS: usize = 1 << 20;

/// Tags are held by hash, as reservations are. Two names with one hash only invalidate each other.
///
/// The caller orders the changes to one tag.
pub(crate) struct Tags {
    fences: Cache<Id, Fence, UnitWeighter, Seed, Newest>,
    newest: Newest,
    /// The number of the next fence. They count up from a random one, as a key's do, so each new tag
    /// takes the slot of the oldest.
    next: OnceLock<AtomicU64>,
}

/// The newest fences, each in a slot that its own bits pick, so that a hit can see that one is
/// live with one load and no lock. A fence leaves its slot before its tag's end returns.
///
/// A look here does not count as a use of the tag. There are fewer slots than tags, so a fence tends
/// to lose its slot, and have its uses counted, before it would be evicted.
#[derive(Clone)]
struct Newest {
    /// Made with the first tag.
    slots: Arc<OnceLock<Box<[AtomicU64]>>>,
    /// A power of two.
    len: usize,
}

impl Tags {
    pub(crate) fn new(capacity: usize) -> Self {
        let newest =
            Newest { slots: Arc::default(), len: MAX_SLOTS.min(1 << (capacity / 2).ilog2()) };
        let (weight, hasher) = (capacity as u64, Seed::default());
        let fences = Cache::with(capacity, weight, UnitWeighter, hasher, newest.clone());
        Self { fences, newest, next: OnceLock::new() }
    }

    /// It counts as a use.
    #[inline]
    pub(crate) fn get(&self, id: Id) -> Option<Fence> {
        self.fences.get(&id)
    }

    pub(crate) fn peek(&self, id: Id) -> Option<Fence> {
        self.fences.peek(&id)
    }

    /// After `true`, the fence with this number is the live one of some tag. `false` says nothing.
    #[inline]
    pub(crate) fn knows(&self, number: u64) -> bool {
        self.newest.slot(fence_of(number)).is_some_and(|(slot, mark)| slot.load(Acquire) == mark)
    }

    /// Gives the tag a new fence.
    pub(crate) fn create(&self, id: Id) -> Result<Fence, Error> {
        let next = match self.next.get() {
            Some(next) => next,
            None => Fence::mint().map(|first| self.next.get_or_init(|| number_of(first).into()))?,
        };
        let fence = fence_of(next.fetch_add(1, Relaxed));
        self.insert(id, fence);
        Ok(fence)
    }

    fn insert(&self, id: Id, fence: Fence) {
        let Newest { slots, len } = &self.newest;
        slots.get_or_init(|| (0..*len).map(|_| AtomicU64::new(0)).collect());
        // The slot comes first, so that no eviction can come before it.
        self.newest.slot(fence).into_iter().for_each(|(slot, mark)| slot.store(mark, Release));
        self.fences.insert(id, fence);
    }

    /// Whether the tag had a fence.
    pub(crate) fn remove(&self, id: Id) -> bool {
        self.fences.remove(&id).inspect(|(_, fence)| self.newest.forget(*fence)).is_some()
    }

    pub(crate) fn clear(&self) {
        self.fences.clear();
        let slots = self.newest.slots.get().into_iter().flatten();
        slots.for_each(|slot| slot.store(0, Release));
    }
}

impl Newest {
    /// The slot of `fence`, and the mark that it leaves there.
    #[inline]
    fn slot(&self, fence: Fence) -> Option<(&AtomicU64, u64)> {
        let mark = number_of(fence);
        let slot = self.slots.get()?.get(mark as usize & (self.len - 1))?;
        (mark != 0).then_some((slot, mark))
    }

    fn forget(&self, fence: Fence) {
        if let Some((slot, mark)) = self.slot(fence) {
            _ = slot.compare_exchange(mark, 0, Release, Relaxed);
        }
    }
}

impl Lifecycle<Id, Fence> for Newest {
    type RequestState = ();

    /// It runs under the lock that `remove` takes, so that cannot miss a fence which has a slot.
    fn on_evict(&self, (): &mut (), _id: Id, fence: Fence) {
        self.forget(fence);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_fences_are_all_known() {
        let (tags, seed) = (Tags::new(4096), Seed::default());
        let create = |name: u32| tags.create(seed.key(&name.to_ne_bytes()).id).unwrap();
        let fences: Vec<_> = (0..2049).map(create).collect();
        let known = fences.into_iter().map(|fence| tags.knows(number_of(fence)));
        assert!(known.eq((0..2049).map(|at| at > 0)));
    }

    #[test]
    fn a_fence_is_known_no_longer_than_it_lives() {
        let (tags, seed) = (Tags::new(64), Seed::default());
        let id = |number: u128| seed.key(&number.to_ne_bytes()).id;
        // All but the first share one slot, so none takes the slot of the first.
        let fence =
            |number: u128| Fence::from_bytes((number * 32 + 1 + number.min(1)).to_ne_bytes());
        let ends: [&dyn Fn(); 3] = [&|| _ = tags.remove(id(0)), &|| tags.clear(), &|| {
            for number in (1..100_000).take_while(|_| tags.peek(id(0)).is_some()) {
                tags.insert(id(number), fence(number));
                tags.get(id(number));
            }
        }];
        for end in ends {
            tags.insert(id(0), fence(0));
            assert!(tags.knows(number_of(fence(0))));
            end();
            assert_eq!((tags.peek(id(0)), tags.knows(number_of(fence(0)))), (None, false));
        }
    }
}
