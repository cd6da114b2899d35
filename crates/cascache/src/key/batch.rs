//! The keys of one call, beside their texts.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use cascache_core::{Error, Namespace, limits::MAX_BATCH_KEYS};
use foldhash::fast::RandomState;

use super::{AsKey, Key, KeyText};

/// Keys once each, in the order of their first mention.
pub(crate) enum Keys<'a, K: ?Sized> {
    One([(&'a K, KeyText<'a>); 1]),
    Many(Vec<(&'a K, KeyText<'a>)>),
}

impl<'a, K: Key + ?Sized> Keys<'a, K> {
    pub(crate) fn one(key: &'a K) -> Self {
        Self::One([(key, key.key_text())])
    }

    pub(crate) fn distinct(listed: &'a [impl AsKey<K>]) -> Result<Self, Error> {
        Self::of(listed.iter().map(AsKey::as_key))
    }

    /// Checks the keys of a batch, and drops the repeats.
    pub(crate) fn of(listed: impl ExactSizeIterator<Item = &'a K>) -> Result<Self, Error> {
        if listed.len() > MAX_BATCH_KEYS {
            let message =
                format!("{} keys in one call; the limit is {MAX_BATCH_KEYS}", listed.len());
            return Err(Error::invalid_input(message));
        }
        let mut keys: Vec<_> = listed.map(|key| (key, key.key_text())).collect();
        let mut seen = HashSet::with_capacity_and_hasher(keys.len(), RandomState::default());
        let mut is_first = Vec::with_capacity(keys.len());
        for (_, text) in &keys {
            Namespace::check_key(text)?;
            is_first.push(seen.insert(&**text));
        }
        drop(seen);
        let mut is_first = is_first.into_iter();
        keys.retain(|_| is_first.next() == Some(true));
        Ok(Self::Many(keys))
    }

    pub(crate) fn len(&self) -> usize {
        self.pairs().len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'a K> {
        self.pairs().iter().map(|&(key, _)| key)
    }

    pub(crate) fn texts(&self) -> Vec<&str> {
        self.pairs().iter().map(|(_, text)| &**text).collect()
    }

    /// The keys that have these texts, which are among this call's.
    pub(crate) fn pick(&self, texts: &[Arc<str>]) -> Vec<&'a K> {
        if self.pairs().iter().map(|(_, text)| &**text).eq(texts.iter().map(|text| &**text)) {
            return self.iter().collect();
        }
        let by_text: HashMap<_, _, RandomState> =
            self.pairs().iter().map(|(key, text)| (&**text, *key)).collect();
        texts.iter().filter_map(|text| by_text.get(&**text).copied()).collect()
    }

    fn pairs(&self) -> &[(&'a K, KeyText<'a>)] {
        match self {
            Self::One(pair) => pair,
            Self::Many(pairs) => pairs,
        }
    }
}
