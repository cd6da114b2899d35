//! The read path. Whatever is served has passed through [`Engine::inspect`].

use cascache_core::{
    Error, KeyKind, Record, Stamp, Tag,
    event::{EventKind, Operation},
    limits::MAX_TAGS,
};

use super::{Answer, Call, Engine, access::Currency, inherited::Proof, inputs::Purpose, untracked};
use crate::{
    many::{Many, many},
    observer::only,
    outcome::Origin,
    storage::{Age, Found, Look, Value, later},
    target::Target,
};

impl<V> Found<V> {
    /// The record as an answer, if its age passes `test`.
    #[inline]
    pub(super) fn take_if(&mut self, test: fn(Age) -> bool) -> Option<Answer<V>> {
        let Record { value, stamp, life, .. } = self.record.take_if(|_| test(self.age))?;
        let origin = if self.age.is_fresh() { Origin::Fresh } else { Origin::Aged };
        let (near, proof, limit) = (self.near, Proof::Fenced(stamp), Some(life));
        Some(Answer { value, origin, near, proof, limit })
    }

    /// The stamp for a load that starts now, or `None` if a fence has yet to be reserved.
    ///
    /// It keeps the tags of the record that the load replaces, so that a caller which names none
    /// does not take the entry out of its groups.
    #[inline]
    pub(super) fn stamp(&self, call: Call<'_>, reserved: &[Tag]) -> Option<Stamp> {
        let (held, named) = (self.record.as_ref().map(|record| &record.stamp), call.options.tags());
        if let Some(held) = held.filter(|held| call.options.are_on(held.tags())) {
            return Some(held.clone().without_inputs());
        }
        let stamp = Stamp::new(self.fence.filter(|_| reserved.len() == named.len())?);
        if named.is_empty() {
            return Some(stamp);
        }
        let (mut tags, kept) = (reserved.to_vec(), held.into_iter().flat_map(Stamp::tags));
        let kept = kept.filter(|tag| !named.iter().any(|name| name == tag.name()));
        tags.extend(kept.take(MAX_TAGS - tags.len()).cloned());
        tags.sort_unstable_by(|a, b| a.name().cmp(b.name()));
        Some(stamp.with_tags(tags))
    }
}

impl<V: Value> Engine<V> {
    /// The fresh value of each key.
    pub(crate) async fn get(
        &self,
        keys: &[&str],
        mut call: Call<'_>,
    ) -> Result<Many<Option<V>>, Error> {
        self.check_open()?;
        if !keys.is_empty() {
            self.settle_currency(&mut call).await;
        }
        let mut look = call.look(keys, false);
        match self.is_off() {
            true => look.give_up(),
            false => self.inspect(&mut look, call, Age::is_fresh).await?,
        }
        let serve = |(key, found): (&&str, &mut Found<V>)| {
            let answer = found.take_if(Age::is_fresh);
            match &answer {
                Some(answer) => {
                    self.count_hit(key, answer);
                    self.hand_up(key, &answer.proof, answer.limit);
                }
                None => self.observer.emit(Some(key), EventKind::Miss),
            }
            answer?.value
        };
        Ok(many(keys.iter().zip(look.found.iter_mut()).map(serve)))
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
    pub(super) fn draws_refresh(&self, found: &Found<V>) -> bool {
        let ages = &self.policy.ages;
        let draws = |record: &Record<V>| {
            record.value.is_some() && ages.draws_refresh(&record.life, self.observer.now().wall())
        };
        ages.refreshes_early() && found.age.is_fresh() && found.record.as_ref().is_some_and(draws)
    }

    /// Looks at the storage, around whatever this process still has to invalidate, and puts the
    /// records whose age passes `servable` before the read guards. If it fails, every key is unknown.
    pub(super) async fn inspect(
        &self,
        look: &mut Look<'_, V>,
        call: Call<'_>,
        servable: fn(Age) -> bool,
    ) -> Result<(), Error> {
        if look.keys.is_empty()
            || !self.own.admits(call.currency).await
            || call.currency == Currency::Lagging && self.is_under_closed_gate()
        {
            look.give_up();
            return Ok(());
        }
        let standing = self.own.invalidator.standing();
        let looking = match standing.owing {
            true => later(|| self.look_around_debts(look)),
            false => self.storage.look(look),
        };
        if let Err(error) = looking.await {
            let operation = if look.reserves { Operation::Reserve } else { Operation::Read };
            self.observer.store_error(only(look.keys), operation, &error);
            look.give_up();
            return Err(error);
        }
        let (keys, found, tags) = (look.keys, &mut look.found[..], &look.reserved);
        if found.iter().flat_map(|it| &it.record).any(|it| !it.stamp.inputs().is_empty()) {
            Box::pin(self.check_inputs(keys, found, call.currency)).await;
        }

        let (mut now, owes) = (None, |tags: &[Tag]| self.own.invalidator.owes_tags(tags, standing));
        let owes_call = owes(tags);
        for (found, key) in found.iter_mut().zip(keys) {
            if owes_call || found.record.as_ref().is_some_and(|it| owes(it.stamp.tags())) {
                *found = Found::unknown();
            } else if let Some(record) = &found.record {
                let now = *now.get_or_insert_with(|| self.observer.now().wall());
                if now >= record.life.expires_at() {
                    // Some stores keep an entry past its end. It is as good as gone, tags and all.
                    found.record = None;
                } else if call.accepts(record) && self.suits_layers_above(key, record) {
                    found.age = self.policy.ages.age(record.value.as_ref(), &record.life, now);
                }
            }
        }
        if !self.policy.guards.is_empty() {
            Box::pin(self.vet(look, call, servable)).await;
        }
        Ok(())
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
    async fn look_around_debts(&self, look: &mut Look<'_, V>) -> Result<(), Error> {
        let owes = |key: &&str| self.own.invalidator.owes(KeyKind::Entry, key);
        let owed = many(look.keys.iter().map(|key| owes(key).then(Found::unknown)));
        let free = look.gaps(&owed);
        let mut rest = Look::new(&free, look.tags, look.reserves);
        if !free.is_empty() {
            self.storage.look(&mut rest).await?;
        }
        look.merge(owed, rest);
        Ok(())
    }

    /// A veto is a full invalidation, so that no batch entry, near cache or lower layer can bring
    /// the value back.
    async fn vet(&self, look: &mut Look<'_, V>, call: Call<'_>, servable: fn(Age) -> bool) {
        let (keys, found) = (look.keys, &mut look.found);
        let (mut places, mut hits) = (Vec::new(), Vec::new());
        for (at, Found { record, age, .. }) in found.iter().enumerate() {
            if let Some(Record { value: Some(value), .. }) = record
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
            found[at] = Found::vacant(None);
            rejected.push(keys[at]);
        }
        // A failure leaves a debt, which bypasses the keys just as well.
        _ = self.invalidate(&Target::keys(&rejected)).await;
    }
}
