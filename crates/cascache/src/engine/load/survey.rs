//! The first step of a round: answer what the cache can, and snapshot the rest.

use std::{borrow::Cow, sync::atomic::Ordering::Relaxed};

use cascache_core::{Record, Tag, event::LoadReason};

use super::{
    Progress,
    need::{Need, Want},
};
use crate::{
    engine::{
        Answer, Call, Engine,
        ages::Age,
        read::{Look, Seen, Sighting},
    },
    storage::{Many, Value},
};

/// After this many misses in a row the cache is taken to be cold. A reservation also returns the
/// entry, so skipping the read saves each miss a round trip; a hit switches back to reads, which
/// are cheaper and can be merged.
const COLD_STREAK: u32 = 8;

/// What the storage held, and the key's earlier landing count if the look was a reservation.
pub(super) type FirstLook<V> = (Sighting<V>, Option<u32>);

impl<V: Value> Engine<V> {
    pub(super) async fn first_look(&self, keys: &[&str], call: &Call) -> FirstLook<V> {
        let streak = &self.loads.miss_streak;
        let misses = streak.load(Relaxed);
        let mut cold = keys.len() == 1 && misses >= COLD_STREAK;
        loop {
            let landings = cold.then(|| self.loads.flights.landings(keys[0]));
            let look = if cold { Look::Reserve } else { Look::Read };
            match self.inspect(keys, call, look, Age::serves_meanwhile).await {
                Ok(sighting) => {
                    let vacant =
                        |seen: &Seen<V>| seen.found.record.is_none() && !seen.found.unknown;
                    let all_missed = sighting.seen.iter().all(vacant);
                    let now = if all_missed { COLD_STREAK.min(misses + 1) } else { 0 };
                    if now != misses {
                        streak.store(now, Relaxed);
                    }
                    return (sighting, landings);
                }
                // A store that is full refuses reservations but still serves reads.
                Err(_) if cold => {
                    streak.store(0, Relaxed);
                    cold = false;
                }
                Err(_) => return (unknown(keys), None),
            }
        }
    }
}

impl<'a, V: Value> Progress<'a, V> {
    /// `taken` is a look at every key that the call has already had.
    pub(super) async fn survey(&mut self, taken: Option<FirstLook<V>>) -> Many<Need<V>> {
        let engine = self.engine;
        let off = taken.is_none() && engine.is_off();
        let mut needs = Many::new();
        let mut wants = std::mem::take(&mut self.wants);
        // A store that has failed this call once is not waited for again.
        wants.retain(|&mut want| {
            let bypassed = off || want.arrival.is_some();
            if bypassed {
                needs.push(Need::bypass(Want { alone: want.alone || off, ..want }));
            }
            !bypassed
        });
        if wants.is_empty() {
            return needs;
        }

        let keys = self.keys_of(&wants);
        let (Sighting { seen, tags }, landings) = match taken {
            Some(look) => look,
            None => Box::pin(engine.first_look(&keys, &self.call)).await,
        };
        let is_settled = |seen: &Seen<V>| seen.age.is_fresh() || seen.found.unknown;
        // If one key needs a fence, all that are to be loaded go along. That is their second look.
        let reserves = (seen.iter())
            .any(|seen| !is_settled(seen) && seen.stamp(&self.call, tags.as_deref()).is_none());
        let mut lacking = Many::new();
        for (want, seen) in wants.into_iter().zip(seen) {
            if reserves && !is_settled(&seen) {
                lacking.push(want);
            } else {
                let landings = landings.filter(|_| seen.found.created);
                needs.extend(self.judge(want, seen, tags.as_deref(), landings));
            }
        }

        if !lacking.is_empty() {
            let keys = self.keys_of(&lacking);
            let landings: Many<u32> =
                keys.iter().map(|key| engine.loads.flights.landings(key)).collect();
            let reserve = engine.inspect(&keys, &self.call, Look::Reserve, Age::serves_meanwhile);
            let Sighting { seen, tags } =
                Box::pin(reserve).await.unwrap_or_else(|_| unknown(&keys));
            for ((want, seen), landings) in lacking.into_iter().zip(seen).zip(landings) {
                needs.extend(self.judge(want, seen, tags.as_deref(), Some(landings)));
            }
        }
        needs
    }

    fn keys_of(&self, wants: &[Want]) -> Cow<'a, [&'a str]> {
        let are_all = wants.iter().map(|want| want.index).eq(0..self.keys.len());
        let some = || wants.iter().map(|want| self.keys[want.index]).collect();
        if are_all { Cow::Borrowed(self.keys) } else { Cow::Owned(some()) }
    }

    /// Answers the key, or says why it has to be loaded.
    fn judge(
        &mut self,
        want: Want,
        mut seen: Seen<V>,
        tags: Option<&[Tag]>,
        landings: Option<u32>,
    ) -> Option<Need<V>> {
        let engine = self.engine;
        let (fresh, near) = (seen.age.is_fresh(), seen.found.near);
        if fresh {
            // A key is drawn once: by the shortcut, or else at its first look.
            let draw = |record: &Record<V>| {
                let now = engine.observer.now().wall();
                record.value.is_some() && engine.policy.ages.draws_refresh(&record.life, now)
            };
            let drawn = !want.missed
                && engine.policy.ages.refreshes_early()
                && (self.drawn || seen.found.record.as_ref().is_some_and(draw));
            if !drawn && let Some(record) = seen.found.record.take() {
                self.serve(want, Answer::cached(record, true), near);
                return None;
            }
        }
        let Some(stamp) = seen.stamp(&self.call, tags) else { return Some(Need::bypass(want)) };
        Some(Need {
            want,
            reason: match seen.age {
                Age::Fresh => LoadReason::Early,
                Age::Aged { .. } => LoadReason::Aged,
                Age::Expired => LoadReason::Miss,
            },
            stamp: Some(stamp),
            replaces: seen.found.record.as_ref().map(|record| record.life),
            has_fallback: seen.age.serves_on_error(),
            unfilled_at: landings,
            meanwhile: seen
                .take_if(Age::serves_meanwhile)
                .map(|it| (Answer::cached(it, fresh), near)),
        })
    }
}

fn unknown<V>(keys: &[&str]) -> Sighting<V> {
    Sighting { seen: keys.iter().map(|_| Seen::unknown()).collect(), tags: None }
}
