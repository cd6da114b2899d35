//! The read path. Whatever is served has passed through [`Engine::inspect`].

use cascache_core::{
    Error, Record, Stamp, Tag,
    event::{EventKind, Operation},
    limits::MAX_TAGS,
};

use super::{Call, Engine, ages::Age};
use crate::{
    observer::only,
    storage::{Found, Many, Snapshot, Value, many},
    target::Target,
};

/// What the storage holds under a key, and what its age allows this call to do with it.
pub(super) struct Seen<V> {
    pub(super) found: Found<V>,
    /// `Expired` also if there is no record, or none that the call accepts.
    pub(super) age: Age,
}

impl<V> Seen<V> {
    pub(super) fn unknown() -> Self {
        Self { found: Found::unknown(), age: Age::Expired }
    }

    /// The record, if its age passes `test`.
    pub(super) fn take_if(&mut self, test: fn(Age) -> bool) -> Option<Record<V>> {
        self.found.record.take_if(|_| test(self.age))
    }

    /// The stamp for a load that starts now, or `None` if a fence has yet to be reserved.
    ///
    /// It keeps the tags of the record that the load replaces, so that a caller which names none
    /// does not take the entry out of its groups.
    pub(super) fn stamp(&self, call: &Call, reserved: Option<&[Tag]>) -> Option<Stamp> {
        let held = self.found.record.as_ref().map(|record| &record.stamp);
        if let Some(held) = held.filter(|held| call.options.are_on(held)) {
            return Some(held.clone());
        }
        let fence = self.found.fence?;
        if call.options.tags().is_empty() {
            return Some(Stamp::new(fence));
        }
        let mut tags = reserved?.to_vec();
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

pub(super) struct Sighting<V> {
    pub(super) seen: Many<Seen<V>>,
    /// The call's tags, after [`Look::Reserve`].
    pub(super) tags: Option<Vec<Tag>>,
}

impl<V: Value> Engine<V> {
    /// The fresh value of each key.
    pub(crate) async fn get(&self, keys: &[&str], call: Call) -> Result<Many<Option<V>>, Error> {
        self.check_open()?;
        let mut seen = match self.is_disabled() || keys.is_empty() {
            true => keys.iter().map(|_| Seen::unknown()).collect(),
            false => self.inspect(keys, &call, Look::Read, Age::is_fresh).await?.seen,
        };
        let serve = |(key, seen): (&&str, &mut Seen<V>)| {
            let record = seen.take_if(Age::is_fresh);
            match record {
                Some(_) => self.observer.fresh_hit(key, seen.found.near),
                None => self.observer.emit(Some(key), EventKind::Miss),
            }
            record?.value
        };
        Ok(many(keys.iter().zip(&mut seen).map(serve)))
    }

    /// Looks at the storage, around whatever this process still has to invalidate, and puts the
    /// records whose age passes `servable` before the read guards.
    pub(super) async fn inspect(
        &self,
        keys: &[&str],
        call: &Call,
        look: Look,
        servable: fn(Age) -> bool,
    ) -> Result<Sighting<V>, Error> {
        let standing = self.invalidator.standing();
        let looked = match standing.is_clear() {
            true => self.look(keys, call, look).await,
            false => Box::pin(self.look_around_debts(keys, call, look)).await,
        };
        let Snapshot { found, tags } = looked.inspect_err(|error| {
            let operation = if look == Look::Read { Operation::Read } else { Operation::Reserve };
            self.observer.store_error(only(keys), operation, error);
        })?;

        let now = self.observer.now().wall();
        let owes = |tags: &[Tag]| self.invalidator.owes_tags(tags, standing);
        let judge = |found: Found<V>| match &found.record {
            Some(record) if owes(record.stamp.tags()) => Seen::unknown(),
            // Some stores keep an entry past its end. It is as good as gone, tags and all.
            Some(record) if now >= record.life.expires_at() => {
                Seen { age: Age::Expired, found: Found { record: None, ..found } }
            }
            Some(record) if call.accepts(record) => {
                Seen { age: self.policy.ages.age(record.value.as_ref(), &record.life, now), found }
            }
            _ => Seen { age: Age::Expired, found },
        };
        let mut seen = many(found.into_iter().map(judge));
        if owes(&tags) {
            seen.fill_with(Seen::unknown);
        }
        if !self.policy.guards.is_empty() {
            Box::pin(self.vet(keys, &mut seen, call, servable)).await;
        }
        Ok(Sighting { seen, tags: (look == Look::Reserve).then_some(tags) })
    }

    async fn look(&self, keys: &[&str], call: &Call, look: Look) -> Result<Snapshot<V>, Error> {
        match look {
            Look::Read => Ok(Snapshot { found: self.storage.read(keys).await?, tags: Vec::new() }),
            Look::Reserve => self.storage.reserve(keys, call.options.tags()).await,
        }
    }

    /// Debts are asked about first: one that is settled during the read still covers its reply.
    async fn look_around_debts(
        &self,
        keys: &[&str],
        call: &Call,
        look: Look,
    ) -> Result<Snapshot<V>, Error> {
        let owed: Vec<bool> = keys.iter().map(|key| self.invalidator.owes_key(key)).collect();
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
        seen: &mut [Seen<V>],
        call: &Call,
        servable: fn(Age) -> bool,
    ) {
        let (mut places, mut hits) = (Vec::new(), Vec::new());
        for (at, Seen { found, age }) in seen.iter().enumerate() {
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
        for (hit, error) in self.policy.guards.vetoes(&hits, call.batch.is_some()).await {
            let at = places[hit];
            self.observer.emit(Some(keys[at]), EventKind::Vetoed { error });
            seen[at] = Seen { found: Found::vacant(None), age: Age::Expired };
            rejected.push(keys[at]);
        }
        // A failure leaves a debt, which bypasses the keys just as well.
        _ = self.invalidate(&Target::keys(&rejected)).await;
    }
}
