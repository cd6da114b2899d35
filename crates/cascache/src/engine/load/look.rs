//! Step one: answer what the cache can, and snapshot the rest.

use std::{borrow::Cow, time::Duration};

use cascache_core::{Stamp, Tag, event::LoadReason};

use super::{
    Request,
    state::{KeyState, Miss, Step},
};
use crate::{
    engine::{Draw, context::Bypass},
    storage::{Age, Found, Value},
};

/// A fence whose end is known is extended this long before it.
const EXTEND_AHEAD: Duration = Duration::from_secs(1);

/// Any other that a snapshot has found is extended this long into its load. Most loads are shorter.
const EXTEND_UNKNOWN_AFTER: Duration = Duration::from_millis(50);

impl<'a, V: Value> Request<'a, V> {
    pub(super) async fn look(&self, states: &mut [KeyState<V>]) {
        let (off, loads) = (self.engine.only_loads(), &self.engine.loads);
        for state in states.iter_mut().filter(|it| it.is_unread() && (off || it.history.bypassed)) {
            // An audit is no read, so it is no miss either.
            state.history.counted |= Bypass::current() == Some(Bypass::Audit);
            state.history.alone |= off;
            state.bypass();
        }
        let (mut keys, mut first) = (self.unread(states), true);
        let mut reserves = keys.len() == 1 && loads.miss_streak.is_cold();
        while !keys.is_empty() {
            for (state, key) in states.iter_mut().filter(|it| it.is_unread()).zip(&*keys) {
                state.miss.unfilled_at = reserves.then(|| loads.flights.fills.of(key));
            }
            let mut look = self.call.look(&keys, reserves);
            let looked = self.engine.inspect(&mut look, self.call, Age::serves_meanwhile).await;
            if looked.is_err() && first && reserves {
                // A store that is full refuses reservations but still serves reads.
                loads.miss_streak.record(false);
                reserves = false;
                continue;
            }
            let (found, tags) = (&mut look.found[..], &look.reserved[..]);
            if first {
                loads.miss_streak.record(found.iter().all(|it| it.record.is_none() && !it.unknown));
            }
            // If one key needs a fence, all that are to be loaded go along, for their second look.
            let is_open = |found: &Found<V>| !found.age.is_fresh() && !found.unknown;
            let lacks_fence = |found: &Found<V>| found.stamp(self.call, tags).is_none();
            reserves = first && found.iter().any(|found| is_open(found) && lacks_fence(found));
            let unread = states.iter_mut().zip(self.keys).filter(|(state, _)| state.is_unread());
            for ((state, key), found) in unread.zip(found.iter_mut()) {
                state.miss.unfilled_at.take_if(|_| first && !found.created);
                if !(reserves && is_open(found)) {
                    self.judge(key, state, found, tags);
                }
            }
            if !reserves {
                return;
            }
            drop(look);
            (keys, first) = (self.unread(states), false);
        }
    }

    fn unread(&self, states: &[KeyState<V>]) -> Cow<'a, [&'a str]> {
        if states.iter().all(KeyState::is_unread) {
            return Cow::Borrowed(self.keys);
        }
        self.keys.iter().zip(states).filter(|(_, it)| it.is_unread()).map(|(&key, _)| key).collect()
    }

    /// Answers the key, or says why it has to be loaded.
    #[inline]
    fn judge(&self, key: &str, state: &mut KeyState<V>, found: &mut Found<V>, tags: &[Tag]) {
        // A key is drawn for an early refresh once: by the shortcut, or else at its first look.
        let drawn = !state.history.counted
            && (self.call.drawn == Some(Draw::Refresh) || self.engine.draws_refresh(found));
        if !drawn && let Some(answer) = found.take_if(Age::is_fresh) {
            return self.serve(key, state, answer);
        }
        let Some(stamp) = found.stamp(self.call, tags) else { return state.bypass() };
        state.step = Step::Missed;
        state.miss = Miss {
            reason: match found.age {
                Age::Fresh => LoadReason::Early,
                Age::Aged { .. } => LoadReason::Aged,
                Age::Expired => LoadReason::Miss,
            },
            extend_after: self.extend_after(found, &stamp),
            stamp: Some(stamp),
            replaces: found.record.as_ref().map(|record| record.life),
            has_fallback: found.age.serves_on_error(),
            unfilled_at: state.miss.unfilled_at,
            is_locked: false,
            life: None,
            meanwhile: found.take_if(Age::serves_meanwhile).map(Box::new),
        };
    }

    fn extend_after(&self, found: &Found<V>, stamp: &Stamp) -> Option<Duration> {
        match &found.record {
            Some(record) if record.stamp.tags() == stamp.tags() => {
                let left = record.life.expires_at().since(self.engine.observer.now().wall());
                Some(left.saturating_sub(EXTEND_AHEAD))
            }
            None if found.created && stamp.tags().is_empty() => None,
            _ => Some(EXTEND_UNKNOWN_AFTER),
        }
    }
}
