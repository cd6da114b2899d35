//! What every key and channel of a store starts with.

use std::{cell::RefCell, sync::Arc};

use bytes::{Bytes, BytesMut};
use cascache_core::Error;

const MAX_LEN: usize = 256;

/// It is part of a key's place in Redis, and not of the name that a frame carries.
#[derive(Clone, Debug, Default)]
pub(crate) struct Prefix(Arc<str>);

impl Prefix {
    pub(crate) fn new(text: &str) -> Result<Self, Error> {
        if text.len() > MAX_LEN {
            return Err(Error::config(format!(
                "the key prefix is {} bytes long; the limit is {MAX_LEN}",
                text.len()
            )));
        }
        Ok(Self(text.into()))
    }

    /// `name` with the prefix.
    pub(crate) fn text(&self, name: &str) -> String {
        [&self.0, name].concat()
    }

    /// `name` with the prefix, for one command.
    pub(crate) fn key(&self, name: impl AsRef<str>) -> Bytes {
        transient([self.0.as_bytes(), name.as_ref().as_bytes()])
    }

    /// The name that [`key`](Self::key) was given.
    pub(crate) fn name<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        &key[self.0.len()..]
    }

    /// A key for the store's own trials. No namespace is 0 bytes long, so no cache has it.
    pub(crate) fn scratch(&self, name: impl std::fmt::Display) -> Bytes {
        self.text(&format!("cas:0:{name}")).into()
    }

    /// A `SCAN` pattern for the prefix and `start`, both as plain text, and then `glob`.
    pub(crate) fn pattern(&self, start: &str, glob: &str) -> String {
        let mut pattern = String::new();
        for character in self.0.chars().chain(start.chars()) {
            if matches!(character, '*' | '?' | '[' | ']' | '\\') {
                pattern.push('\\');
            }
            pattern.push(character);
        }
        pattern + glob
    }
}

/// Joins `parts` for one command. The copy is cut from a buffer that many share, which spares the
/// allocation that `Bytes` makes for it and another that it makes for the first clone.
pub(crate) fn transient<const N: usize>(parts: [&[u8]; N]) -> Bytes {
    const CHUNK: usize = 4096;
    thread_local!(static SPARE: RefCell<BytesMut> = RefCell::default());
    let len = parts.iter().map(|part| part.len()).sum();
    let cut = |spare: &RefCell<BytesMut>| {
        let mut spare = spare.borrow_mut();
        if spare.capacity() < len {
            *spare = BytesMut::with_capacity(CHUNK.max(len));
        }
        parts.iter().for_each(|part| spare.extend_from_slice(part));
        spare.split().freeze()
    };
    SPARE.try_with(cut).unwrap_or_else(|_| parts.concat().into())
}
