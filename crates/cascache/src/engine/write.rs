//! The write path: snapshots, and stores that depend on them.

use std::time::Duration;

use cascache_core::{
    BoxFuture, Error, Life, Stamp, WriteOutcome,
    event::{EventKind, Operation},
};

use super::{Call, Engine, read::Look};
use crate::{
    observer::only,
    outcome::Version,
    storage::{Fill, Value, Written},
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
    /// The version of each key, with the call's tags.
    pub(crate) fn snapshot<'a>(
        &'a self,
        keys: &'a [&'a str],
        call: Call,
    ) -> BoxFuture<'a, Result<Vec<Version>, Error>> {
        Box::pin(async move {
            self.check_open()?;
            call.options.check()?;
            let taken_at = self.observer.now().wall();
            if self.is_disabled() {
                return Ok(vec![Version { stamp: None, taken_at }; keys.len()]);
            }
            let found = self.inspect(keys, &call, Look::Reserve, |_| false).await?;
            Ok(found
                .iter()
                .map(|cached| Version { stamp: cached.stamp(&call), taken_at })
                .collect())
        })
    }

    /// Stores each value while its version is current. Also returns the life that each was given.
    pub(crate) fn set<'a>(
        &'a self,
        puts: &'a [Put<'a, V>],
        ttl: Option<Duration>,
    ) -> BoxFuture<'a, Result<(Written, Lives), Error>> {
        Box::pin(async move {
            self.check_open()?;
            let now = self.observer.now().wall();
            let mut fills = Vec::with_capacity(puts.len());
            let mut outcomes = Vec::with_capacity(puts.len());
            let mut lives = Vec::with_capacity(puts.len());
            // Keys whose old value would otherwise stay readable in place of the new one.
            let mut unwritten = Vec::new();
            for &Put { key, value, version, limit } in puts {
                let life = self.policy.ages.life(Some(value), ttl, version.taken_at, now, limit);
                lives.push(life);
                outcomes.push(match (&version.stamp, life) {
                    _ if self.is_disabled() => Some(WriteOutcome::Disabled),
                    (None, _) => {
                        self.observer.emit(Some(key), EventKind::WriteRefused);
                        Some(WriteOutcome::VersionMismatch)
                    }
                    (Some(_), None) => {
                        unwritten.push(key);
                        Some(WriteOutcome::Disabled)
                    }
                    (Some(stamp), Some(life)) => {
                        fills.push(self.fill(key, Some(value), stamp, life));
                        None
                    }
                });
            }
            let written = self.store(&fills, fills.len() == puts.len()).await?;
            let failed = fills.iter().zip(&written.fills).filter(|(_, result)| result.is_err());
            unwritten.extend(failed.map(|(fill, _)| fill.key));
            self.remove(&unwritten).await?;
            Ok((written.among(outcomes), lives))
        })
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

    /// Writes the fills that no debt covers, and reports on each.
    pub(super) async fn store(
        &self,
        fills: &[Fill<'_, V>],
        as_set: bool,
    ) -> Result<Written, Error> {
        let standing = self.invalidator.standing();
        let written = if standing.is_clear() && !fills.is_empty() {
            self.storage.write(fills, as_set).await
        } else {
            let (mut free, mut outcomes) = (Vec::new(), Vec::new());
            for fill in fills {
                let owed = self.invalidator.owes_key(fill.key)
                    || self.invalidator.owes_tags(fill.stamp.tags(), standing);
                outcomes.push(owed.then_some(WriteOutcome::VersionMismatch));
                free.extend((!owed).then_some(Fill { ..*fill }));
            }
            let as_set = as_set && free.len() == fills.len();
            self.storage.write(&free, as_set).await.map(|written| written.among(outcomes))
        };
        let written = written.inspect_err(|error| {
            let key = (fills.len() == 1).then(|| fills[0].key);
            self.observer.store_error(key, Operation::Write, error);
        })?;
        for (fill, result) in fills.iter().zip(&written.fills) {
            let event = match result {
                Ok(WriteOutcome::Stored) => EventKind::Stored,
                Ok(WriteOutcome::VersionMismatch) => EventKind::WriteRefused,
                result => EventKind::WriteRejected { error: result.as_ref().err().cloned() },
            };
            self.observer.emit(Some(fill.key), event);
        }
        Ok(written)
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

impl Written {
    /// Spreads these results over the gaps in `decided`.
    fn among(self, decided: Vec<Option<WriteOutcome>>) -> Self {
        let mut results = self.fills.into_iter();
        let fills =
            decided.into_iter().filter_map(|known| known.map(Ok).or_else(|| results.next()));
        Self { frame: self.frame, fills: fills.collect() }
    }
}
