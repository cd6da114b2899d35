//! The write path: snapshots, and stores that depend on them.

use std::time::Duration;

use cascache_core::{
    BoxFuture, Error, KeyKind, Life, Stamp, Tag, WriteOutcome,
    event::{EventKind, Operation, Unfit},
};

use super::{
    Call, Engine,
    access::Currency,
    inherited::{Inheritance, Proof},
    inputs::Purpose,
    value_tags::Tagged,
};
use crate::{
    many::many,
    observer::only,
    outcome::{TagNote, Version},
    storage::{Fill, Value, Written, later},
};

/// The life of each value, unless it was not to be stored.
type Lives = Vec<Option<Life>>;

/// A value that a caller has loaded by hand.
pub(crate) struct Put<'a, V> {
    pub(crate) key: &'a str,
    pub(crate) value: &'a V,
    pub(crate) version: &'a Version,
    /// The life of the same value in the layer below.
    pub(crate) limit: Option<Life>,
}

impl<V: Value> Engine<V> {
    /// The version of each key, with the call's tags. A loader that takes one is about to read the
    /// key's source, so it inherits the fences. They are too few if the value will bring tags.
    pub(crate) async fn snapshot(
        &self,
        keys: &[&str],
        call: Call<'_>,
    ) -> Result<Vec<Version>, Error> {
        let versions = self.take_versions(keys, call).await;
        for (at, key) in keys.iter().enumerate() {
            let proof = match versions.as_ref().map(|versions| &versions[at]) {
                Ok(Version { stamp: Some(it), note: TagNote::None, .. }) => {
                    Proof::Fenced(it.clone())
                }
                Ok(Version { stamp: Some(_), .. }) => Proof::Unfit,
                _ => Proof::Bypassed,
            };
            self.hand_up(key, &proof, None);
        }
        versions
    }

    /// The fresh value of `key`, or else its version: one that stores nothing, if the cache fails.
    pub(crate) async fn get_or_snapshot(
        &self,
        key: &str,
        mut call: Call<'_>,
    ) -> Result<V, Version> {
        self.settle_currency(&mut call).await;
        let none = Version::void(self.observer.now().wall());
        match self.get(&[key], call).await.map(|mut found| found.pop().flatten()) {
            Ok(Some(value)) => Ok(value),
            Ok(None) => {
                let versions = self.snapshot(&[key], call).await;
                Err(versions.ok().and_then(|mut versions| versions.pop()).unwrap_or(none))
            }
            Err(_) => {
                self.hand_up(key, &Proof::Bypassed, None);
                Err(none)
            }
        }
    }

    pub(super) fn take_versions<'a>(
        &'a self,
        keys: &'a [&'a str],
        mut call: Call<'a>,
    ) -> BoxFuture<'a, Result<Vec<Version>, Error>> {
        Box::pin(async move {
            self.check_open()?;
            call.options.check()?;
            self.settle_currency(&mut call).await;
            let taken_at = self.observer.now().wall();
            if self.is_off() {
                return Ok(vec![Version::void(taken_at); keys.len()]);
            }
            let mut look = call.look(keys, true);
            self.inspect(&mut look, call, |_| false).await?;
            let stamps = many(look.found.iter().map(|found| found.stamp(call, &look.reserved)));
            let snapshots = many(keys.iter().copied().zip(stamps.iter().map(Option::as_ref)));
            let (are_free, note) = self.probe(&snapshots).await;
            let free = stamps.iter().zip(are_free).map(|(it, free)| it.clone().filter(|_| free));
            Ok(free.map(|stamp| Version { stamp, taken_at, note: note.clone() }).collect())
        })
    }

    /// The step between a snapshot and a load. It says for each key whether no writer holds it or a
    /// tag of its snapshot, and takes the note for the tags that the values will bring.
    pub(super) async fn probe(&self, snapshots: &[(&str, Option<&Stamp>)]) -> (Vec<bool>, TagNote) {
        let tags_of = |at: usize| snapshots[at].1.into_iter().flat_map(Stamp::tags).map(Tag::name);
        let keys = many(snapshots.iter().filter_map(|&(key, stamp)| stamp.map(|_| key)));
        let mut are_free = vec![true; snapshots.len()];
        if let Some(gate) = &self.own.gate {
            let tags: Vec<_> = (0..snapshots.len()).flat_map(tags_of).collect();
            let held = gate.held(&self.observer, &keys, &tags).await;
            let is_free =
                |at: usize| !tags_of(at).chain([snapshots[at].0]).any(|it| held.contains(it));
            are_free = (0..snapshots.len()).map(is_free).collect();
        }
        let rules = self.tag_rules();
        match rules.is_empty() || keys.is_empty() {
            true => (are_free, TagNote::None),
            false => (are_free, self.note_tags(&rules, &keys).await),
        }
    }

    /// Stores each value while its version is current. Also returns the life that each was given.
    pub(crate) fn set<'a>(
        &'a self,
        puts: &'a [Put<'a, V>],
        ttl: Option<Duration>,
    ) -> BoxFuture<'a, Result<(Written, Lives), Error>> {
        Box::pin(async move {
            self.check_open()?;
            let stamps = self.stamps_of(puts).await;
            let now = self.observer.now().wall();
            let (mut fills, mut outcomes, mut lives) = (Vec::new(), Vec::new(), Vec::new());
            // Keys whose old value would otherwise stay readable in place of the new one.
            let mut unwritten = Vec::new();
            for (&Put { key, value, version, limit }, stamp) in puts.iter().zip(&stamps) {
                let life = self.policy.ages.life(Some(value), ttl, version.taken_at, now, limit);
                lives.push(life);
                outcomes.push(match (stamp, life) {
                    _ if self.is_off() => Some(WriteOutcome::Disabled),
                    (None, _) => {
                        self.observer.emit(Some(key), EventKind::WriteRefused);
                        Some(WriteOutcome::VersionMismatch)
                    }
                    (Some(Err(reason)), _) => {
                        self.observer.emit(Some(key), EventKind::Uncached { reason: *reason });
                        unwritten.push(key);
                        Some(match reason {
                            Unfit::BadTag | Unfit::TooManyInputs => WriteOutcome::Rejected,
                            _ => WriteOutcome::VersionMismatch,
                        })
                    }
                    (Some(_), None) => {
                        unwritten.push(key);
                        Some(WriteOutcome::Disabled)
                    }
                    (Some(Ok(stamp)), Some(life)) => {
                        fills.push(self.fill(key, Some(value), stamp, life));
                        None
                    }
                });
            }
            let written = self.store(&fills, Some(puts.len())).await?;
            let failed = fills.iter().zip(&written.fills).filter(|(_, result)| result.is_err());
            unwritten.extend(failed.map(|(fill, _)| fill.key));
            self.remove(&unwritten).await?;
            Ok((written.among(outcomes), lives))
        })
    }

    /// The stamp of each version that has one, with the tags of its value.
    async fn stamps_of(&self, puts: &[Put<'_, V>]) -> Vec<Option<Result<Stamp, Unfit>>> {
        let rules = self.tag_rules();
        if rules.is_empty() {
            return puts.iter().map(|put| put.version.stamp.clone().map(Ok)).collect();
        }
        let tagged = puts.iter().map(|Put { key, value, version, .. }| {
            Tagged::new(key, rules.tags(key, Some(value)), &version.note)
        });
        let fenced = self.fence_tags(&tagged.collect::<Vec<_>>()).await;
        let stamp = |(put, mut reads): (&Put<'_, V>, Inheritance)| {
            let stamp = put.version.stamp.clone()?;
            reads.add_inputs(&stamp);
            Some(reads.inputs().map(|inputs| stamp.with_inputs(inputs.unwrap_or_default())))
        };
        puts.iter().zip(fenced).map(stamp).collect()
    }

    pub(super) fn fill<'a>(
        &self,
        key: &'a str,
        value: Option<&'a V>,
        stamp: &'a Stamp,
        life: Life,
    ) -> Fill<'a, V> {
        let cost = self.policy.cost.as_ref().zip(value).map(|(cost, value)| cost(key, value));
        Fill { key, value, stamp, life, cost }
    }

    /// Writes the fills that no debt covers and whose inputs are live, and reports on each.
    pub(super) async fn store(
        &self,
        fills: &[Fill<'_, V>],
        batch: Option<usize>,
    ) -> Result<Written, Error> {
        let is_plain = |fill: &Fill<'_, V>| fill.stamp.inputs().is_empty();
        let writing = match self.own.invalidator.is_owing() || !fills.iter().all(is_plain) {
            true => later(|| self.store_with_care(fills, batch)),
            false => self.storage.write(fills, batch),
        };
        let written = writing.await.inspect_err(|error| {
            let key = (fills.len() == 1).then(|| fills[0].key);
            self.observer.store_error(key, Operation::Write, error);
        })?;
        for (fill, result) in fills.iter().zip(&written.fills) {
            let emit = |event| self.observer.emit(Some(fill.key), event);
            match result {
                Ok(WriteOutcome::Stored) => self.observer.emit(Some(fill.key), EventKind::Stored),
                Ok(WriteOutcome::VersionMismatch) => emit(EventKind::WriteRefused),
                result => emit(EventKind::WriteRejected { error: result.as_ref().err().cloned() }),
            }
        }
        Ok(written)
    }

    async fn store_with_care(
        &self,
        fills: &[Fill<'_, V>],
        batch: Option<usize>,
    ) -> Result<Written, Error> {
        let (standing, now) = (self.own.invalidator.standing(), self.observer.now().wall());
        let derived = fills.iter().filter(|fill| !fill.stamp.inputs().is_empty());
        let ttl = derived.map(|fill| fill.life.expires_at().since(now)).max();
        let stamps: Vec<_> = fills.iter().map(|fill| fill.stamp).collect();
        let purpose = Purpose::Write(ttl.unwrap_or_default().max(Duration::from_millis(1)));
        // Every read of a strict cache waits for a pass, which ends what should not have been stored.
        let currency = if self.is_strict() { Currency::Current } else { Currency::Lagging };
        let (mut free, mut outcomes) = (Vec::new(), Vec::new());
        for (fill, live) in fills.iter().zip(self.inputs.check(&stamps, purpose, currency).await) {
            let owed = self.own.invalidator.owes(KeyKind::Entry, fill.key)
                || self.own.invalidator.owes_tags(fill.stamp.tags(), standing);
            if live && !owed {
                free.push(fill.clone());
                outcomes.push(None);
            } else {
                outcomes.push(Some(WriteOutcome::VersionMismatch));
            }
        }
        Ok(self.storage.write(&free, batch).await?.among(outcomes))
    }

    /// Drops entries that a newer result could not replace.
    pub(super) async fn remove(&self, keys: &[&str]) -> Result<(), Error> {
        if keys.is_empty() {
            return Ok(());
        }
        let removed = self.storage.remove(keys).await;
        removed
            .inspect_err(|error| self.observer.store_error(only(keys), Operation::Discard, error))
    }
}
