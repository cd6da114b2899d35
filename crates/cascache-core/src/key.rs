//! Namespaces, and the keys under which a store holds things.

use std::{fmt, sync::Arc};

use crate::{
    Error,
    limits::{MAX_KEY_LEN, MAX_NAMESPACE_LEN},
};

/// What a [`StorageKey`] holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum KeyKind {
    /// A fence, and perhaps a value under it.
    Entry,
    /// A tag's fence. It never has a value.
    Tag,
    /// A batch frame. It has no fence of its own: each member carries one.
    Batch,
}

impl KeyKind {
    /// The character that follows the namespace in keys of this kind.
    pub const fn mark(self) -> char {
        match self {
            Self::Entry => ':',
            Self::Tag => '#',
            Self::Batch => '@',
        }
    }
}

/// The name of a cache. Caches with one namespace and one store share entries and invalidations.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Namespace {
    prefix: Arc<str>,
    name_at: usize,
}

impl Namespace {
    /// Accepts any text of 1 to [`MAX_NAMESPACE_LEN`] bytes.
    pub fn new(name: &str) -> Result<Self, Error> {
        if name.is_empty() {
            return Err(Error::config("the namespace is empty: name the cache, like \"user\""));
        }
        if name.len() > MAX_NAMESPACE_LEN {
            return Err(Error::config(format!(
                "the namespace is {} bytes long; the limit is {MAX_NAMESPACE_LEN}",
                name.len()
            )));
        }
        let prefix = format!("cas:{}:{name}", name.len());
        Ok(Self { name_at: prefix.len() - name.len(), prefix: prefix.into() })
    }

    /// The name that the user gave.
    pub fn name(&self) -> &str {
        &self.prefix[self.name_at..]
    }

    /// What every key of this namespace, and of no other, starts with: `cas:4:user`.
    ///
    /// A [mark](KeyKind::mark) follows it. `^` and `!` belong to [`Split`](crate::Split); a
    /// backend keeps its own state, such as leases, after `~`.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// The key of an entry: `cas:4:user:42`.
    pub fn entry(&self, key: &str) -> Result<StorageKey, Error> {
        Self::check_key(key).map(|()| self.key(KeyKind::Entry, key))
    }

    /// The key of a tag's fence: `cas:4:user#org:7`.
    pub fn tag(&self, tag: &str) -> Result<StorageKey, Error> {
        Self::check_tag(tag).map(|()| self.key(KeyKind::Tag, tag))
    }

    /// The key of the batch entry for a set of keys, whatever their order and repeats.
    pub fn batch<'a>(&self, keys: impl IntoIterator<Item = &'a str>) -> StorageKey {
        let mut keys: Vec<&str> = keys.into_iter().collect();
        keys.sort_unstable();
        keys.dedup();
        let mut digest = blake3::Hasher::new();
        for key in keys {
            digest.update(&(key.len() as u64).to_be_bytes()).update(key.as_bytes());
        }
        self.key(KeyKind::Batch, &digest.finalize().to_hex())
    }

    /// Accepts any text of 1 to [`MAX_KEY_LEN`] bytes as a key.
    pub fn check_key(key: &str) -> Result<(), Error> {
        check("key", key)
    }

    /// Accepts any text of 1 to [`MAX_KEY_LEN`] bytes as a tag.
    pub fn check_tag(tag: &str) -> Result<(), Error> {
        check("tag", tag)
    }

    fn key(&self, kind: KeyKind, name: &str) -> StorageKey {
        let mut text = String::with_capacity(self.prefix.len() + 1 + name.len());
        text.push_str(&self.prefix);
        text.push(kind.mark());
        text.push_str(name);
        StorageKey { text, mark_at: self.prefix.len(), kind }
    }
}

fn check(what: &str, text: &str) -> Result<(), Error> {
    match text.len() {
        1..=MAX_KEY_LEN => Ok(()),
        0 => Err(Error::invalid_input(format!(
            "the {what} is empty; it needs 1 to {MAX_KEY_LEN} bytes"
        ))),
        len => Err(Error::invalid_input(format!(
            "the {what} is {len} bytes long; the limit is {MAX_KEY_LEN}"
        ))),
    }
}

impl fmt::Debug for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Namespace").field(&self.name()).finish()
    }
}

/// A key as a store sees it. It is plain text and may hold any character.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct StorageKey {
    text: String,
    mark_at: usize,
    kind: KeyKind,
}

impl StorageKey {
    /// The entry or tag key that is spelled `text`, if a namespace could have made it.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (len, rest) = text.strip_prefix("cas:")?.split_once(':')?;
        let (namespace, rest) = rest.split_at_checked(len.parse().ok()?)?;
        let kinds = [KeyKind::Entry, KeyKind::Tag];
        let kind = kinds.into_iter().find(|kind| rest.starts_with(kind.mark()))?;
        let is_valid = !len.starts_with(['0', '+'])
            && namespace.len() <= MAX_NAMESPACE_LEN
            && (1..=MAX_KEY_LEN).contains(&(rest.len() - 1));
        is_valid.then(|| Self { text: text.to_owned(), mark_at: text.len() - rest.len(), kind })
    }

    /// The batch key of this key's namespace that no set of keys has.
    pub(crate) fn spare_batch(&self) -> Self {
        let text = format!("{}{}-", self.prefix(), KeyKind::Batch.mark());
        Self { text, mark_at: self.mark_at, kind: KeyKind::Batch }
    }

    /// The whole key.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// What is stored under it.
    pub fn kind(&self) -> KeyKind {
        self.kind
    }

    /// The [prefix](Namespace::prefix) of its namespace.
    pub fn prefix(&self) -> &str {
        &self.text[..self.mark_at]
    }

    /// The user's key or tag, or a batch's digest.
    pub fn name(&self) -> &str {
        &self.text[self.mark_at + 1..]
    }
}

impl AsRef<str> for StorageKey {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

impl From<StorageKey> for String {
    fn from(key: StorageKey) -> Self {
        key.text
    }
}

impl fmt::Debug for StorageKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.text, f)
    }
}
