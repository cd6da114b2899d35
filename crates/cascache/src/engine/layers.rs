//! What this cache loads from: other caches, and loaders that keep values of their own. Every
//! handle of a cache shares them, so that none can invalidate the top alone.

use std::{
    borrow::Cow,
    slice,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use cascache_core::{Error, ErrorKind, KeyKind, Life, Stamp, WriteOutcome, limits::MAX_TAGS};

use super::{Absence, CacheId, Call, Engine, Options, Put, context::Bypass};
use crate::{
    invalidation::{Cause, Invalidation, Reach},
    storage::Value,
    target::Target,
};

impl<V: Value> Engine<V> {
    /// Makes `lower` a layer of this cache from now on.
    pub(crate) fn stack_on(&self, lower: &Arc<Self>) {
        let mut below = self.below.write();
        if lower.own.id != self.own.id && below.iter().all(|known| known.own.id != lower.own.id) {
            below.push(Arc::clone(lower));
            self.has_layers.store(true, SeqCst);
            drop(below);
            self.note_strict_layer(lower);
            self.pass_tag_rules_down();
        }
    }

    pub(super) fn has_layers(&self) -> bool {
        self.has_layers.load(SeqCst)
    }

    /// Every layer under this one, once each, deepest first.
    #[inline]
    pub(super) fn lower_layers(&self) -> Vec<Arc<Self>> {
        let mut layers = Vec::new();
        if self.has_layers() {
            self.descend(&mut vec![self.own.id], &mut layers);
        }
        layers
    }

    fn descend(&self, met: &mut Vec<CacheId>, layers: &mut Vec<Arc<Self>>) {
        let below = self.below.read().clone();
        for lower in below {
            if !met.contains(&lower.own.id) {
                met.push(lower.own.id);
                lower.descend(met, layers);
                layers.push(lower);
            }
        }
    }

    /// Invalidates the target in every layer.
    pub(crate) fn invalidate<'a, 't>(
        &'a self,
        target: &'a Target<'t>,
    ) -> impl Future<Output = Result<(), Error>> {
        self.begin_invalidation(&self.lower_layers(), target, Cause::Caller).run(Reach::LoadersToo)
    }

    /// Ends the errors that each layer holds for the target. From here on it is a debt until it has run.
    #[inline]
    pub(super) fn begin_invalidation<'a, 't>(
        &'a self,
        lower: &[Arc<Self>],
        target: &'a Target<'t>,
        cause: Cause,
    ) -> Invalidation<'a, 't> {
        let layers = || lower.iter().map(Arc::as_ref).chain([self]);
        layers().for_each(|layer| layer.loads.end_held_errors(&layer.policy.loads, target));
        let layers = match lower {
            [] => Cow::Borrowed(slice::from_ref(&self.own.invalidator)),
            _ => layers().map(|layer| Arc::clone(&layer.own.invalidator)).collect(),
        };
        Invalidation::begin(layers, target, cause)
    }

    /// Invalidates `key` and then stores `value` in every layer. Returns the outcome in this one.
    pub(crate) async fn put(
        &self,
        key: &str,
        value: &V,
        options: &Options,
    ) -> Result<WriteOutcome, Error> {
        let (lower, target) = (self.lower_layers(), Target::keys(&[key]));
        // A commit may have been followed since the value was read, and nothing would end it.
        // Under a bypass, the value may never be committed.
        if self.is_strict() || Bypass::current() == Some(Bypass::All) {
            return self.invalidate(&target).await.map(|()| WriteOutcome::Disabled);
        }
        let layers: Vec<&Self> = lower.iter().map(Arc::as_ref).chain([self]).collect();
        // The source has changed, so the old value goes even if the new one cannot be stored.
        let invalidation = self.begin_invalidation(&lower, &target, Cause::Caller);
        let prepared = write_through(&layers, key, value).await;
        let reach = if prepared.is_ok() { Reach::Storage } else { Reach::LoadersToo };
        invalidation.run(reach).await?;
        let replaced = prepared?;

        // The new entry stays in the old one's groups, and ends with the same inputs.
        let mut options = options.clone();
        for tag in replaced.iter().flatten().flat_map(Stamp::tags) {
            if options.tags().len() < MAX_TAGS {
                options.add_tags([tag.name()]);
            }
        }
        let mut versions = Vec::new();
        for (layer, replaced) in layers.iter().zip(replaced).rev() {
            let call = Call::single(&options, Absence::Accepted);
            layer.expect_tags(key, value);
            for mut version in layer.take_versions(&[key], call).await? {
                if let Some(replaced) = replaced.as_ref().filter(|it| is_derived(it)) {
                    version.stamp = version.stamp.map(|it| it.with_inputs(replaced.inputs()));
                }
                versions.push((layer, version));
            }
        }
        let (mut outcome, mut limit) = (WriteOutcome::Disabled, None);
        for (layer, version) in versions.into_iter().rev() {
            let put =
                [Put { key, value, version: &version, limit: limit.map(|it| layer.own_time(it)) }];
            let (mut written, mut lives) = layer.set(&put, options.ttl).await?;
            outcome = written.fills.pop().unwrap_or(Ok(WriteOutcome::Rejected))?;
            limit = Some(layer.clock_time(lives.pop().flatten().unwrap_or(Life::ENDED)));
            // Somebody has invalidated the key since, and is on the way up.
            if outcome == WriteOutcome::VersionMismatch {
                break;
            }
        }
        Ok(outcome)
    }

    /// The stamp of the entry that `key` holds, if it has one.
    async fn held_stamp(&self, key: &str) -> Result<Option<Stamp>, Error> {
        if self.is_off() || self.own.invalidator.owes(KeyKind::Entry, key) {
            return Ok(None);
        }
        let call = Call::single(Options::NONE, Absence::Accepted);
        let keys = [key];
        let mut look = call.look(&keys, false);
        self.inspect(&mut look, call, |_| false).await?;
        match look.found.pop() {
            Some(found) if !found.unknown || self.own.invalidator.is_owing() => {
                Ok(found.record.map(|record| record.stamp))
            }
            _ => Err(Error::new(ErrorKind::Store, "the tags of the old entry could not be read")),
        }
    }
}

/// Whether its value was built from an entry. If not, its inputs are only the tags of that value.
fn is_derived(stamp: &Stamp) -> bool {
    stamp.inputs().iter().any(|input| input.key().kind() == KeyKind::Entry)
}

/// Gives the loaders the new value, and returns the stamp of each layer's old entry.
///
/// It comes before the invalidation, so that no later load can get the old value from a loader.
async fn write_through<V: Value>(
    layers: &[&Engine<V>],
    key: &str,
    value: &V,
) -> Result<Vec<Option<Stamp>>, Error> {
    for layer in layers {
        for backing in layer.own.invalidator.loaders() {
            backing.put(key, value).await?;
        }
    }
    let mut stamps = Vec::with_capacity(layers.len());
    for layer in layers {
        stamps.push(layer.held_stamp(key).await?);
    }
    Ok(stamps)
}
