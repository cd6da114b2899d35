//! The first step of a round: answer what the cache can, and snapshot the rest.

use std::sync::atomic::Ordering::Relaxed;

use cascache_core::{Tag, event::LoadReason};

use super::{
    Progress,
    need::{Need, Want},
};
use crate::{
    engine::{
        Answer,
        ages::Age,
        read::{Look, Seen, Sighting},
    },
    storage::Value,
};

/// After this many misses in a row the cache is taken to be cold. A reservation also returns the
/// entry, so skipping the read saves each miss a round trip; a hit switches back to reads, which
/// are cheaper and can be merged.
const COLD_STREAK: u32 = 8;

impl<V: Value> Progress<'_, V> {
    pub(super) async fn survey(&mut self) -> Vec<Need<V>> {
        let engine = self.engine;
        let off = engine.is_disabled() || engine.is_closed();
        let mut needs = Vec::new();
        let mut wants = std::mem::take(&mut self.wants);
        // A store that has failed this call once is not waited for again.
        let bypassed = wants.extract_if(.., |want| off || want.arrival.is_some());
        needs.extend(bypassed.map(|want| Need::bypass(Want { alone: want.alone || off, ..want })));
        if wants.is_empty() {
            return needs;
        }

        let mut lacking = Vec::new();
        let keys: Vec<&str> = wants.iter().map(|want| self.keys[want.index]).collect();
        let (sighting, landings) = self.first_look(&keys).await;
        for (want, seen) in wants.into_iter().zip(sighting.seen) {
            let tags = sighting.tags.as_deref();
            if seen.age.is_fresh() || seen.found.unknown || seen.stamp(&self.call, tags).is_some() {
                needs.extend(self.judge(want, seen, tags, landings));
            } else {
                lacking.push(want);
            }
        }

        if !lacking.is_empty() {
            let keys: Vec<&str> = lacking.iter().map(|want| self.keys[want.index]).collect();
            let landings: Vec<u32> =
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

    /// Also returns the key's earlier landing count, if the look was a reservation.
    async fn first_look(&self, keys: &[&str]) -> (Sighting<V>, Option<u32>) {
        let streak = &self.engine.loads.miss_streak;
        let misses = streak.load(Relaxed);
        let mut cold = keys.len() == 1 && misses >= COLD_STREAK;
        loop {
            let landings = cold.then(|| self.engine.loads.flights.landings(keys[0]));
            let look = if cold { Look::Reserve } else { Look::Read };
            match self.engine.inspect(keys, &self.call, look, Age::serves_meanwhile).await {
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
            let draw =
                |record| engine.policy.ages.draws_refresh(record, engine.observer.now().wall());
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
            created_at: landings.filter(|_| seen.found.created),
            meanwhile: seen
                .take_if(Age::serves_meanwhile)
                .map(|it| (Answer::cached(it, fresh), near)),
        })
    }
}

fn unknown<V>(keys: &[&str]) -> Sighting<V> {
    Sighting { seen: keys.iter().map(|_| Seen::unknown()).collect(), tags: None }
}
