//! The read path. Whatever is served has passed through [`Engine::inspect`].

use std::sync::Arc;

use cascache_core::{
    Error, KeyKind, Record, Stamp, Tag,
    event::{EventKind, Operation},
    limits::MAX_TAGS,
};

use super::{
    Answer, Call, Engine, ages::Age, call::Currency, inherited::Proof, inputs::Purpose,
    scope::Scope, untracked,
};
use crate::{
    observer::only,
    outcome::Origin,
    storage::{Found, Many, Snapshot, Value, many},
    target::Target,
};

/// What the storage has found under a key, and what its age allows this call to do with it.
pub(super) struct Cached<V> {
    pub(super) found: Found<V>,
    /// `Expired` also if there is no record, or none that the call accepts.
    pub(super) age: Age,
    /// The call's tags, if it names any and they have been reserved.
    reserved: Option<Arc<[Tag]>>,
}

impl<V> Cached<V> {
    fn unusable(found: Found<V>) -> Self {
        Self { found, age: Age::Expired, reserved: None }
    }

    pub(super) fn unknown() -> Self {
        Self::unusable(Found::unknown())
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.found.record.is_none() && !self.found.unknown
    }

    /// The record as an answer, if its age passes `test`.
    pub(super) fn take_if(&mut self, test: fn(Age) -> bool) -> Option<Answer<V>> {
        let Record { value, stamp, life, .. } = self.found.record.take_if(|_| test(self.age))?;
        let origin = if self.age.is_fresh() { Origin::Fresh } else { Origin::Aged };
        let (near, proof, limit) = (self.found.near, Proof::Fenced(stamp), Some(life));
        Some(Answer { value, origin, near, proof, limit })
    }

    /// The stamp for a load that starts now, or `None` if a fence has yet to be reserved.
    ///
    /// It keeps the tags of the record that the load replaces, so that a caller which names none
    /// does not take the entry out of its groups.
    pub(super) fn stamp(&self, call: &Call) -> Option<Stamp> {
        let held = self.found.record.as_ref().map(|record| &record.stamp);
        if let Some(held) = held.filter(|held| call.options.are_on(held)) {
            return Some(held.clone().without_inputs());
        }
        let fence = self.found.fence?;
        if call.options.tags().is_empty() {
            return Some(Stamp::new(fence));
        }
        let mut tags = self.reserved.as_deref()?.to_vec();
        let kept = held.into_iter().flat_map(Stamp::tags);
        let kept = kept.filter(|tag| !call.options.tags().iter().any(|name| name == tag.name()));
        tags.extend(kept.take(MAX_TAGS - tags.len()).cloned());
        tags.sort_unstable_by(|a, b| a.name().cmp(b.name()));
        Some(Stamp::new(fence).with_tags(tags))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Look {
    Read,
    /// Also creates the fences that the keys and the call's tags lack.
    Reserve,
}

impl<V: Value> Engine<V> {
    /// The fresh value of each key.
    pub(crate) async fn get(
        &self,
        keys: &[&str],
        mut call: Call,
    ) -> Result<Many<Option<V>>, Error> {
        self.check_open()?;
        if !keys.is_empty() {
            self.settle_currency(&mut call).await;
        }
        let mut found = match self.is_off() {
            true => keys.iter().map(|_| Cached::unknown()).collect(),
            false => self.inspect(keys, &call, Look::Read, Age::is_fresh).await?,
        };
        let serve = |(key, cached): (&&str, &mut Cached<V>)| {
            let answer = cached.take_if(Age::is_fresh);
            match &answer {
                Some(answer) => {
                    self.count_hit(key, answer);
                    self.hand_up(key, &answer.proof, answer.limit);
                }
                None => self.observer.emit(Some(key), EventKind::Miss),
            }
            answer?.value
        };
        Ok(many(keys.iter().zip(&mut found).map(serve)))
    }

    pub(super) fn count_hit(&self, key: &str, answer: &Answer<V>) {
        match answer.origin {
            Origin::Fresh => self.observer.fresh_hit(key, answer.near),
            _ => self.observer.emit(Some(key), EventKind::Hit { aged: true, near: answer.near }),
        }
        if answer.value.is_none() {
            self.observer.absence_hit();
        }
    }

    /// Whether this read of a fresh value is drawn to reload it.
    pub(super) fn draws_refresh(&self, cached: &Cached<V>) -> bool {
        let ages = &self.policy.ages;
        let draws = |record: &Record<V>| {
            record.value.is_some() && ages.draws_refresh(&record.life, self.observer.now().wall())
        };
        ages.refreshes_early()
            && cached.age.is_fresh()
            && cached.found.record.as_ref().is_some_and(draws)
    }

    /// Looks at the storage, around whatever this process still has to invalidate, and puts the
    /// records whose age passes `servable` before the read guards.
    pub(super) async fn inspect(
        &self,
        keys: &[&str],
        call: &Call,
        look: Look,
        servable: fn(Age) -> bool,
    ) -> Result<Many<Cached<V>>, Error> {
        if keys.is_empty() {
            return Ok(Many::new());
        }
        let is_behind = match (call.currency, &self.policy.gate) {
            (Currency::Current, _) => false,
            (Currency::Behind, _) => true,
            (Currency::Lagging, Some(gate)) if !gate.admits(self.observer.now()).await => true,
            (Currency::Lagging, _) => Scope::is_under_closed_gate(self.id),
        };
        if is_behind {
            return Ok(keys.iter().map(|_| Cached::unknown()).collect());
        }
        let standing = self.invalidator.standing();
        let looked = match standing.is_clear() {
            true => self.look(keys, call, look).await,
            false => Box::pin(self.look_around_debts(keys, call, look)).await,
        };
        let Snapshot { mut found, tags } = looked.inspect_err(|error| {
            let operation = if look == Look::Read { Operation::Read } else { Operation::Reserve };
            self.observer.store_error(only(keys), operation, error);
        })?;
        if found.iter().any(|it| it.record.as_ref().is_some_and(|it| !it.stamp.inputs().is_empty()))
        {
            Box::pin(self.check_inputs(keys, &mut found, call.currency)).await;
        }

        let now = self.observer.now().wall();
        let owes = |tags: &[Tag]| self.invalidator.owes_tags(tags, standing);
        let owes_call = owes(&tags);
        let reserved = (!tags.is_empty()).then(|| Arc::from(tags));
        let judge = |(mut found, key): (Found<V>, &&str)| {
            if owes_call || found.record.as_ref().is_some_and(|it| owes(it.stamp.tags())) {
                return Cached::unknown();
            }
            // Some stores keep an entry past its end. It is as good as gone, tags and all.
            found.record.take_if(|record| now >= record.life.expires_at());
            let suits = |it: &&Record<V>| call.accepts(it) && self.suits_layers_above(key, it);
            let age = match found.record.as_ref().filter(suits) {
                Some(record) => self.policy.ages.age(record.value.as_ref(), &record.life, now),
                None => Age::Expired,
            };
            Cached { found, age, reserved: reserved.clone() }
        };
        let mut cached = many(found.into_iter().zip(keys).map(judge));
        if !self.policy.guards.is_empty() {
            Box::pin(self.vet(keys, &mut cached, call, servable)).await;
        }
        Ok(cached)
    }

    async fn look(&self, keys: &[&str], call: &Call, look: Look) -> Result<Snapshot<V>, Error> {
        match look {
            Look::Read => Ok(Snapshot {
                found: self.storage.read(keys, call.options.tags()).await?,
                tags: Vec::new(),
            }),
            Look::Reserve => self.storage.reserve(keys, call.options.tags()).await,
        }
    }

    /// Takes out the records that have outlived an input. The next fill replaces them.
    async fn check_inputs(&self, keys: &[&str], found: &mut [Found<V>], currency: Currency) {
        let stamps = found.iter().filter_map(|found| Some(&found.record.as_ref()?.stamp));
        let live = self.inputs.check(&stamps.collect::<Vec<_>>(), Purpose::Read, currency).await;
        let held = keys.iter().zip(found).filter(|(_, found)| found.record.is_some());
        for ((key, found), _) in held.zip(live).filter(|(_, live)| !live) {
            found.record = None;
            if found.near {
                // The store may have a newer entry, or another fence.
                self.storage.drop_copies(KeyKind::Entry, key);
                *found = Found::vacant(None);
            }
        }
    }

    /// Debts are asked about first: one that is settled during the read still covers its reply.
    async fn look_around_debts(
        &self,
        keys: &[&str],
        call: &Call,
        look: Look,
    ) -> Result<Snapshot<V>, Error> {
        let owed: Vec<bool> =
            keys.iter().map(|key| self.invalidator.owes(KeyKind::Entry, key)).collect();
        let free: Vec<&str> = (0..keys.len()).filter(|&at| !owed[at]).map(|at| keys[at]).collect();
        let Snapshot { found, tags } = match free.is_empty() {
            true => Snapshot { found: Many::new(), tags: Vec::new() },
            false => self.look(&free, call, look).await?,
        };
        let mut found = found.into_iter();
        let found = owed.into_iter().map(|owed| if owed { None } else { found.next() });
        Ok(Snapshot {
            found: found.map(|found| found.unwrap_or_else(Found::unknown)).collect(),
            tags,
        })
    }

    /// A veto is a full invalidation, so that no batch entry, near cache or lower layer can bring
    /// the value back.
    async fn vet(
        &self,
        keys: &[&str],
        cached: &mut [Cached<V>],
        call: &Call,
        servable: fn(Age) -> bool,
    ) {
        let (mut places, mut hits) = (Vec::new(), Vec::new());
        for (at, Cached { found, age, .. }) in cached.iter().enumerate() {
            if let Some(Record { value: Some(value), .. }) = &found.record
                && servable(*age)
            {
                places.push(at);
                hits.push((keys[at], value));
            }
        }
        if hits.is_empty() {
            return;
        }
        let mut rejected = Vec::new();
        let vetoes = untracked(self.policy.guards.vetoes(&hits, call.batch.is_some()));
        for (hit, error) in vetoes.await {
            let at = places[hit];
            self.observer.emit(Some(keys[at]), EventKind::Vetoed { error });
            cached[at] = Cached::unusable(Found::vacant(None));
            rejected.push(keys[at]);
        }
        // A failure leaves a debt, which bypasses the keys just as well.
        _ = self.invalidate(&Target::keys(&rejected)).await;
    }
}
