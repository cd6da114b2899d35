//! Step one: answer what the cache can, and snapshot the rest.

use std::{borrow::Cow, time::Duration};

use cascache_core::{Stamp, event::LoadReason};

use super::{
    Request,
    guesses::FillCount,
    state::{History, KeyState, Miss},
};
use crate::{
    engine::{
        Draw,
        ages::Age,
        bypass::Bypass,
        read::{Cached, Look},
    },
    storage::{Many, Value, many},
};

/// A fence whose end is known is extended this long before it.
const EXTEND_AHEAD: Duration = Duration::from_secs(1);

/// Any other that a snapshot has found is extended this long into its load. Most loads are shorter.
const EXTEND_UNKNOWN_AFTER: Duration = Duration::from_millis(50);

impl<'a, V: Value> Request<'a, V> {
    pub(super) async fn look(&self, states: &mut [KeyState<V>]) {
        let off = self.engine.only_loads();
        for (index, state) in states.iter_mut().enumerate() {
            if let KeyState::Unread(history) = *state
                && (off || history.bypassed)
            {
                // An audit is no read, so it is no miss either.
                let counted = history.counted || Bypass::current() == Some(Bypass::Audit);
                let history = History { alone: history.alone || off, counted, ..history };
                *state = KeyState::Missed(Miss::bypass(index, history));
            }
        }
        let (mut keys, mut first) = (self.unread(states), true);
        let streak = &self.engine.loads.miss_streak;
        let cold = keys.len() == 1 && streak.is_cold();
        let mut look = if cold { Look::Reserve } else { Look::Read };
        while !keys.is_empty() {
            let counts = match look {
                Look::Read => Many::new(),
                Look::Reserve => {
                    many(keys.iter().map(|key| self.engine.loads.flights.fills.of(key)))
                }
            };
            let found = self.engine.inspect(&keys, &self.call, look, Age::serves_meanwhile).await;
            if first && found.is_err() && look == Look::Reserve {
                // A store that is full refuses reservations but still serves reads.
                streak.record(false);
                look = Look::Read;
                continue;
            }
            let found = found.unwrap_or_else(|_| keys.iter().map(|_| Cached::unknown()).collect());
            if first {
                streak.record(found.iter().all(Cached::is_vacant));
            }
            // If one key needs a fence, all that are to be loaded go along, for their second look.
            let is_open = |cached: &Cached<V>| !cached.age.is_fresh() && !cached.found.unknown;
            let reserves =
                first && found.iter().any(|it| is_open(it) && it.stamp(&self.call).is_none());
            let mut found = found.into_iter().enumerate();
            for (index, state) in states.iter_mut().enumerate() {
                if let KeyState::Unread(history) = *state
                    && let Some((at, cached)) = found.next()
                    && !(reserves && is_open(&cached))
                {
                    let count = counts.get(at).filter(|_| !first || cached.found.created);
                    *state = self.judge(index, history, cached, count.copied());
                }
            }
            (keys, first, look) = (self.unread(states), false, Look::Reserve);
        }
    }

    fn unread(&self, states: &[KeyState<V>]) -> Cow<'a, [&'a str]> {
        let is_unread = |state: &KeyState<V>| matches!(state, KeyState::Unread(_));
        if states.iter().all(is_unread) {
            return Cow::Borrowed(self.keys);
        }
        self.keys.iter().zip(states).filter(|(_, it)| is_unread(it)).map(|(&key, _)| key).collect()
    }

    /// Answers the key, or says why it has to be loaded.
    fn judge(
        &self,
        index: usize,
        history: History,
        mut cached: Cached<V>,
        unfilled_at: Option<FillCount>,
    ) -> KeyState<V> {
        // A key is drawn for an early refresh once: by the shortcut, or else at its first look.
        let drawn = !history.counted
            && (self.call.drawn == Some(Draw::Refresh) || self.engine.draws_refresh(&cached));
        if !drawn && let Some(answer) = cached.take_if(Age::is_fresh) {
            return self.serve(index, history, answer);
        }
        let Some(stamp) = cached.stamp(&self.call) else {
            return KeyState::Missed(Miss::bypass(index, history));
        };
        KeyState::Missed(Box::new(Miss {
            index,
            history,
            reason: match cached.age {
                Age::Fresh => LoadReason::Early,
                Age::Aged { .. } => LoadReason::Aged,
                Age::Expired => LoadReason::Miss,
            },
            extend_after: self.extend_after(&cached, &stamp),
            stamp: Some(stamp),
            replaces: cached.found.record.as_ref().map(|record| record.life),
            has_fallback: cached.age.serves_on_error(),
            unfilled_at,
            is_locked: false,
            meanwhile: cached.take_if(Age::serves_meanwhile),
        }))
    }

    fn extend_after(&self, cached: &Cached<V>, stamp: &Stamp) -> Option<Duration> {
        match &cached.found.record {
            Some(record) if record.stamp.tags() == stamp.tags() => {
                let left = record.life.expires_at().since(self.engine.observer.now().wall());
                Some(left.saturating_sub(EXTEND_AHEAD))
            }
            None if cached.found.created && stamp.tags().is_empty() => None,
            _ => Some(EXTEND_UNKNOWN_AFTER),
        }
    }
}
