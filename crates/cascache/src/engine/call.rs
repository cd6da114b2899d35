//! What one call asks of the engine, and what it gets.

use std::time::Duration;

use cascache_core::{Error, Life, Namespace, Record, Tag, limits::MAX_TAGS};

use super::{access::Currency, inherited::Proof};
use crate::{outcome::Origin, storage::Look};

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

    /// Whether all of these tags are among an entry's. Without one it would outlive its invalidation.
    #[inline]
    pub(crate) fn are_on(&self, tags: &[Tag]) -> bool {
        self.tags.is_empty() || self.are_among(tags)
    }

    #[inline(never)]
    fn are_among(&self, tags: &[Tag]) -> bool {
        self.tags.iter().all(|name| tags.iter().any(|tag| tag.name() == name))
    }
}

/// Whether a caller can be told that there is no value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Absence {
    Accepted,
    Refused,
}

/// Why a read that could simply hit is to call its loader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Draw {
    Refresh,
    Audit,
}

#[derive(Clone, Copy)]
pub(crate) struct Call<'a> {
    pub(crate) options: &'a Options,
    absence: Absence,
    /// How many distinct keys were asked for, if the call is a batch.
    pub(crate) batch: Option<usize>,
    /// What the shortcut has already drawn the key for.
    pub(crate) drawn: Option<Draw>,
    pub(super) currency: Currency,
}

impl<'a> Call<'a> {
    pub(crate) fn single(options: &'a Options, absence: Absence) -> Self {
        Self { options, absence, batch: None, drawn: None, currency: Currency::Lagging }
    }

    pub(crate) fn batch(options: &'a Options, keys: usize) -> Self {
        Self { batch: Some(keys), ..Self::single(options, Absence::Accepted) }
    }

    pub(super) fn with(self, options: &Options) -> Call<'_> {
        let Self { absence, batch, drawn, currency, .. } = self;
        Call { options, absence, batch, drawn, currency }
    }

    /// A look at these keys and the call's tags.
    #[inline]
    pub(super) fn look<V>(self, keys: &'a [&'a str], reserves: bool) -> Look<'a, V> {
        Look::new(keys, &self.options.tags, reserves)
    }

    pub(super) fn takes<V>(&self, value: Option<&V>) -> bool {
        self.absence == Absence::Accepted || value.is_some()
    }

    pub(super) fn accepts<V>(&self, record: &Record<V>) -> bool {
        self.takes(record.value.as_ref()) && self.options.are_on(record.stamp.tags())
    }
}

/// The result for one key of a call.
#[derive(Clone)]
pub(crate) struct Answer<V> {
    pub(crate) value: Option<V>,
    pub(crate) origin: Origin,
    /// It is a copy from the near cache.
    pub(super) near: bool,
    pub(super) proof: Proof,
    /// How long a layer above may keep it, if there is a limit.
    pub(super) limit: Option<Life>,
}
