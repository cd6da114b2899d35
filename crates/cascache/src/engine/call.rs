//! What one call asks of the engine, and what it gets.

use std::{collections::HashSet, time::Duration};

use cascache_core::{
    Error, Life, Namespace, Record, Stamp, Tag,
    limits::{MAX_BATCH_KEYS, MAX_TAGS},
};

use crate::outcome::Origin;

/// Per-call options.
#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub(crate) ttl: Option<Duration>,
    /// Sorted and distinct.
    tags: Vec<String>,
}

impl Options {
    pub(crate) const NONE: &'static Self = &Self { ttl: None, tags: Vec::new() };

    pub(crate) fn add_tags(&mut self, tags: impl IntoIterator<Item = impl AsRef<str>>) {
        self.tags.extend(tags.into_iter().map(|tag| tag.as_ref().to_owned()));
        self.tags.sort_unstable();
        self.tags.dedup();
    }

    pub(crate) fn tags(&self) -> &[String] {
        &self.tags
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.ttl == Some(Duration::ZERO) {
            return Err(Error::invalid_input("the ttl is zero: pass a positive duration"));
        }
        if self.tags.len() > MAX_TAGS {
            let message = format!("{} tags on one entry; the limit is {MAX_TAGS}", self.tags.len());
            return Err(Error::invalid_input(message));
        }
        self.tags.iter().try_for_each(|tag| Namespace::check_tag(tag))
    }

    /// Whether `stamp` has all of these tags. An entry without one would outlive its invalidation.
    #[inline]
    pub(crate) fn are_on(&self, stamp: &Stamp) -> bool {
        self.tags.is_empty() || self.are_among(stamp.tags())
    }

    #[inline(never)]
    fn are_among(&self, tags: &[Tag]) -> bool {
        self.tags.iter().all(|name| tags.iter().any(|tag| tag.name() == name))
    }
}

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) options: Options,
    /// The caller can be told that there is no value.
    pub(crate) accepts_absence: bool,
    /// How many distinct keys were asked for, if the call is a batch.
    pub(crate) batch: Option<usize>,
}

impl Call {
    pub(crate) fn new(options: &Options, accepts_absence: bool, batch: Option<usize>) -> Self {
        Self { options: options.clone(), accepts_absence, batch }
    }

    pub(super) fn accepts<V>(&self, record: &Record<V>) -> bool {
        (self.accepts_absence || record.value.is_some()) && self.options.are_on(&record.stamp)
    }
}

/// The result for one key of a loading call.
#[derive(Clone)]
pub(crate) struct Answer<V> {
    pub(crate) value: Option<V>,
    pub(crate) origin: Origin,
    /// It is a copy from the near cache.
    pub(crate) near: bool,
    /// The fences that it stands under, unless the store was bypassed.
    pub(crate) stamp: Option<Stamp>,
    /// How long a layer above may keep it, if there is a limit.
    pub(crate) limit: Option<Life>,
    /// It depends on a tag that is not in its stamp, so no layer above may keep it either.
    pub(crate) private: bool,
}

impl<V> Answer<V> {
    pub(crate) fn tags(&self) -> &[Tag] {
        self.stamp.as_ref().map_or(&[], Stamp::tags)
    }
}

/// The keys of a batch, checked, once each, in the order of their first mention.
pub(crate) fn distinct_keys<K: AsRef<str>>(keys: &[K]) -> Result<Vec<&str>, Error> {
    if keys.len() > MAX_BATCH_KEYS {
        let message = format!("{} keys in one call; the limit is {MAX_BATCH_KEYS}", keys.len());
        return Err(Error::invalid_input(message));
    }
    let hasher = foldhash::fast::RandomState::default();
    let mut seen = HashSet::with_capacity_and_hasher(keys.len(), hasher);
    let mut distinct = Vec::with_capacity(keys.len());
    for key in keys.iter().map(K::as_ref) {
        Namespace::check_key(key)?;
        if seen.insert(key) {
            distinct.push(key);
        }
    }
    Ok(distinct)
}
