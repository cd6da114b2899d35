//! A record as a store holds it, with no room for what most records never use.

use cascache_core::{Fence, Input, Life, Record, Stamp, Tag, Timestamp};
use smallvec::SmallVec;

use crate::reservations::{fence_of, number_of};

const MILLISECOND: u64 = 1_000_000;

/// A record of a [`MemoryStore`](crate::MemoryStore).
#[derive(Debug)]
pub struct Packed<V> {
    value: Option<V>,
    fence: u64,
    fresh_until: Timestamp,
    /// Milliseconds from the start of the load to `fresh_until`, rounded up, and from there to the end.
    fresh_for: u32,
    aged_for: u32,
    /// It has one if there are tags or inputs, or if the times above do not fit.
    whole: Option<Box<Whole>>,
}

/// All of a record's stamp and life.
#[derive(Debug)]
#[repr(C)]
pub struct Whole {
    /// Most hits read only these two, so they lie side by side and need none of the stamp's pointers.
    has_tags: bool,
    pub(crate) input_numbers: SmallVec<[u64; 4]>,
    stamp: Stamp,
    life: Life,
}

impl Whole {
    fn new(stamp: Stamp, life: Life) -> Self {
        let input_numbers = stamp.inputs().iter().map(|it| number_of(it.fence())).collect();
        Self { has_tags: !stamp.tags().is_empty(), input_numbers, stamp, life }
    }

    /// The record's tags.
    #[inline]
    pub fn tags(&self) -> &[Tag] {
        if self.has_tags { self.stamp.tags() } else { &[] }
    }

    pub(crate) fn inputs(&self) -> &[Input] {
        self.stamp.inputs()
    }
}

impl<V> Packed<V> {
    /// The key's fence must be one that the store made.
    pub(crate) fn new(Record { value, stamp, life, .. }: Record<V>) -> Self {
        let (fence, fresh_until) = (number_of(stamp.fence()), life.fresh_until());
        let fresh = fresh_until.as_nanos().checked_sub(life.loaded_at().as_nanos());
        let fresh = fresh.and_then(|nanos| u32::try_from(nanos.div_ceil(MILLISECOND)).ok());
        let aged = life.expires_at().as_nanos() - fresh_until.as_nanos();
        let aged = u32::try_from(aged / MILLISECOND).ok().filter(|_| aged % MILLISECOND == 0);
        let is_plain = stamp.tags().is_empty() && stamp.inputs().is_empty();
        let (fresh_for, aged_for, whole) = match (fresh, aged) {
            (Some(fresh), Some(aged)) if is_plain => (fresh, aged, None),
            _ => (0, 0, Some(Box::new(Whole::new(stamp, life)))),
        };
        Self { value, fence, fresh_until, fresh_for, aged_for, whole }
    }

    /// The value, or `None` for an absence.
    #[inline]
    pub fn value(&self) -> Option<&V> {
        self.value.as_ref()
    }

    /// When its TTL ends.
    #[inline]
    pub fn fresh_until(&self) -> Timestamp {
        self.fresh_until
    }

    /// Without this it has no tags and no inputs.
    #[inline]
    pub fn whole(&self) -> Option<&Whole> {
        self.whole.as_deref()
    }

    /// Its lifetimes. The start of its load may be up to a millisecond early.
    pub fn life(&self) -> Life {
        let until = self.fresh_until.as_nanos();
        let loaded_at = until.saturating_sub(u64::from(self.fresh_for) * MILLISECOND);
        let expires_at = until + u64::from(self.aged_for) * MILLISECOND;
        let [loaded_at, expires_at] = [loaded_at, expires_at].map(Timestamp::from_nanos);
        self.whole().map_or(Life::new(loaded_at, self.fresh_until, expires_at), |it| it.life)
    }

    /// A copy of all of it.
    pub fn record(&self) -> Record<V>
    where
        V: Clone,
    {
        Record::new(self.value.clone(), self.stamp(), self.life())
    }

    pub(crate) fn fence(&self) -> Fence {
        fence_of(self.fence)
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.whole().map_or_else(|| Stamp::new(self.fence()), |whole| whole.stamp.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packed(stamp: Stamp, times: [u64; 3]) -> (Life, Packed<u8>) {
        let [loaded_at, fresh_until, expires_at] = times.map(Timestamp::from_nanos);
        let life = Life::new(loaded_at, fresh_until, expires_at);
        (life, Packed::new(Record::new(Some(1), stamp, life)))
    }

    #[test]
    fn only_the_start_of_a_load_is_ever_rounded() {
        let (plain, ms) = (Stamp::new(fence_of(7)), MILLISECOND);
        let tagged = plain.clone().with_tags([Tag::new("t", fence_of(8))]);
        for (stamp, times, is_small) in [
            (&plain, [0, 0, 0], true),
            (&plain, [5, 5 + 60 * ms, 5 + 90 * ms], true),
            (&plain, [5, 5 + ms, 6 + ms], false),
            (&plain, [9 * ms, 5 * ms, 12 * ms], false),
            (&plain, [5, u64::MAX, u64::MAX], false),
            (&tagged, [5, 7, 7], false),
        ] {
            let (life, packed) = packed(stamp.clone(), times);
            assert_eq!((&packed.stamp(), packed.life()), (stamp, life));
            assert_eq!(packed.whole.is_none(), is_small, "{times:?}");
        }
        let (life, packed) = packed(plain, [3 * ms - 1, 5 * ms, 5 * ms]);
        assert_eq!(packed.life().loaded_at().as_nanos(), 2 * ms);
        assert_eq!(packed.life().expires_at(), life.expires_at());
    }
}
