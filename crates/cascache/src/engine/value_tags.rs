//! Tags that come from the value. They are stored as inputs, so all that checks a derived value
//! checks them too.
//!
//! A fence that is snapshotted after a load says nothing of an invalidation during it. So a load
//! takes a [`TagNote`] first, and its value is stored only if that note vouches for each tag:
//!
//! | fences | before the load | after it |
//! | --- | --- | --- |
//! | local | note the time of the [recent tags](crate::invalidation::RecentTags) | snapshot the tags, and then see that nobody has touched them since |
//! | shared | snapshot and probe the key's [last tags](super::last_tags) | see that the value has no others |

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use cascache_core::{
    Fence, Namespace, Record,
    event::{Operation, Unfit},
    limits::{MAX_BATCH_KEYS, MAX_INPUTS},
};
use parking_lot::RwLock;

use super::{
    Engine,
    inherited::{Inheritance, tag_of},
    last_tags::LastTags,
};
use crate::{
    invalidation::RecentTags,
    outcome::TagNote,
    storage::{Look, Value},
};

/// Gives the tags of a key's value. With `None` it gives those that the key has whatever its value
/// is: they are snapshotted before the load, and an absence has them too.
pub(crate) type TagRule<V> = dyn Fn(&str, Option<&V>) -> Vec<String> + Send + Sync;

/// What a cache keeps for these tags, beside its own rules.
pub(super) struct ValueTags<V> {
    /// The rules of the layers above, whose invalidations have to find this cache's entries.
    adopted: RwLock<Vec<Weak<TagRule<V>>>>,
    has_adopted: AtomicBool,
    last: LastTags,
}

impl<V> ValueTags<V> {
    pub(super) fn new() -> Self {
        let (adopted, has_adopted) = Default::default();
        Self { adopted, has_adopted, last: LastTags::new() }
    }
}

/// All the rules that apply to one cache.
pub(super) struct TagRules<V>(Vec<Arc<TagRule<V>>>);

impl<V> TagRules<V> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn tags(&self, key: &str, value: Option<&V>) -> Vec<String> {
        self.0.iter().flat_map(|rule| rule(key, value)).collect()
    }
}

/// The tags of a value that is to be stored, and the note from before it was read.
pub(super) struct Tagged<'a> {
    key: &'a str,
    tags: Result<Vec<String>, Unfit>,
    note: &'a TagNote,
}

impl<'a> Tagged<'a> {
    pub(super) fn new(key: &'a str, tags: Vec<String>, note: &'a TagNote) -> Self {
        Self { key, tags: checked(tags), note }
    }
}

impl<V: Value> Engine<V> {
    /// After `false`, [`tag_rules`](Self::tag_rules) is empty.
    pub(super) fn may_have_tag_rules(&self) -> bool {
        !self.policy.tag_rules.is_empty() || self.has_adopted_tag_rules() || self.has_layers()
    }

    /// Its own rules, and those of the layers above and below it.
    pub(super) fn tag_rules(&self) -> TagRules<V> {
        let mut rules = Vec::new();
        for layer in self.lower_layers().iter().map(Arc::as_ref).chain([self]) {
            rules.extend_from_slice(&layer.policy.tag_rules);
            if layer.has_adopted_tag_rules() {
                rules.extend(layer.value_tags.adopted.read().iter().filter_map(Weak::upgrade));
            }
        }
        rules.sort_unstable_by_key(|rule| Arc::as_ptr(rule).addr());
        rules.dedup_by(|a, b| Arc::ptr_eq(a, b));
        TagRules(rules)
    }

    /// Has every layer below give its values the tags that they get in this one.
    pub(super) fn pass_tag_rules_down(&self) {
        let mut rules = self.value_tags.adopted.read().clone();
        rules.extend(self.policy.tag_rules.iter().map(Arc::downgrade));
        for layer in self.lower_layers().iter().filter(|_| !rules.is_empty()) {
            let mut adopted = layer.value_tags.adopted.write();
            adopted.retain(|it| it.strong_count() > 0 && !rules.iter().any(|new| new.ptr_eq(it)));
            adopted.extend_from_slice(&rules);
            layer.value_tags.has_adopted.store(true, Relaxed);
        }
    }

    pub(super) fn has_adopted_tag_rules(&self) -> bool {
        self.value_tags.has_adopted.load(Relaxed)
    }

    /// Whether the record has the tags that the layers above count on. One may have been stored by
    /// a process that has only this layer, or before the layers were stacked.
    pub(super) fn suits_layers_above(&self, key: &str, record: &Record<V>) -> bool {
        !self.has_adopted_tag_rules() || {
            let namespace = &self.observer.namespace;
            let inputs = record.stamp.inputs().iter();
            let mut held: Vec<_> = inputs.filter_map(|it| tag_of(namespace, it)).collect();
            held.sort_unstable();
            let tags = self.tag_rules().tags(key, record.value.as_ref());
            tags.iter().all(|tag| held.binary_search(&tag.as_str()).is_ok())
        }
    }

    /// Says which tags the next value of `key` will have.
    pub(super) fn expect_tags(&self, key: &str, value: &V) {
        let rules = self.tag_rules();
        if !rules.is_empty() && self.recent_tags().is_none() {
            let tags = checked(rules.tags(key, Some(value))).unwrap_or_default();
            self.value_tags.last.remember(key, &tags);
        }
    }

    /// The note for values of `keys` that are read from now on.
    pub(super) async fn note_tags(&self, rules: &TagRules<V>, keys: &[&str]) -> TagNote {
        if let Some(recent) = self.recent_tags() {
            return TagNote::Time(recent.now());
        }
        let mut tags = Vec::new();
        for key in keys {
            tags.extend(checked(rules.tags(key, None)).unwrap_or_default());
            tags.extend_from_slice(&self.value_tags.last.of(key));
        }
        let mut fences = self.snapshot_tags(tags).await;
        if let Some(gate) = &self.own.gate {
            let tags: Vec<_> = fences.keys().map(String::as_str).collect();
            let held = gate.held(&self.observer, &[], &tags).await;
            let held: Vec<_> = held.into_iter().map(str::to_owned).collect();
            held.into_iter().for_each(|tag| _ = fences.insert(tag, Err(Unfit::Locked)));
        }
        TagNote::Fences(Arc::new(fences))
    }

    /// For each value, the fences of its tags, or the reason why it cannot be stored.
    pub(super) async fn fence_tags(&self, values: &[Tagged<'_>]) -> Vec<Inheritance> {
        let late = values.iter().filter(|it| matches!(it.note, TagNote::Time(_)));
        let late = late.flat_map(|it| it.tags.iter().flatten()).cloned().collect();
        let late = self.snapshot_tags(late).await;
        let fence = |Tagged { key, tags, note }: &Tagged<'_>| {
            let tags = tags.as_ref().map_err(|reason| *reason)?;
            let fences = match (note, self.recent_tags()) {
                // Asked after the snapshot: a later invalidation ends those fences instead.
                (TagNote::Time(time), Some(recent)) if recent.are_untouched_since(*time, tags) => {
                    Some(&late)
                }
                (TagNote::Time(_), _) => return Err(Unfit::ChangedTag),
                (TagNote::Fences(fences), _) => {
                    self.value_tags.last.remember(key, tags);
                    Some(&**fences)
                }
                (TagNote::None, _) => None,
            };
            let mut reads = Inheritance::default();
            for tag in tags {
                let fence = (*fences.and_then(|it| it.get(tag)).ok_or(Unfit::NewTag)?)?;
                reads.add(&self.observer.namespace.tag(tag).map_err(|_| Unfit::BadTag)?, fence);
            }
            Ok(reads)
        };
        values.iter().map(|value| fence(value).unwrap_or_else(Inheritance::spoiled)).collect()
    }

    /// The recent tags, if they show every invalidation and every writer that concerns this cache.
    fn recent_tags(&self) -> Option<&RecentTags> {
        let mut sources = self.own.subscriptions();
        self.own.invalidator.recent_tags.as_deref().filter(|_| sources.all(|it| it.reports_holds()))
    }

    async fn snapshot_tags(&self, mut tags: Vec<String>) -> HashMap<String, Result<Fence, Unfit>> {
        tags.sort_unstable();
        tags.dedup();
        let mut fences = Vec::with_capacity(tags.len());
        for tags in tags.chunks(MAX_BATCH_KEYS) {
            let mut look = Look::new(&[], tags, true);
            if let Err(error) = self.storage.look(&mut look).await {
                self.observer.store_error(None, Operation::Reserve, &error);
                break;
            }
            fences.extend(look.reserved.iter().map(|tag| Ok(tag.fence())));
        }
        fences.resize(tags.len(), Err(Unfit::NoFence));
        tags.into_iter().zip(fences).collect()
    }
}

/// The tags without repeats, if an entry can have them.
fn checked(mut tags: Vec<String>) -> Result<Vec<String>, Unfit> {
    tags.sort_unstable();
    tags.dedup();
    if tags.len() > MAX_INPUTS {
        return Err(Unfit::TooManyInputs);
    }
    tags.iter().try_for_each(|tag| Namespace::check_tag(tag)).map_err(|_| Unfit::BadTag)?;
    Ok(tags)
}
