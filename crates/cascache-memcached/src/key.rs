//! Keys as memcached accepts them.

use std::borrow::Cow;

const MAX_LEN: usize = 250;
const HASHED: &str = "blake3:";

/// At most 250 bytes of printable ASCII, so it cannot end a command or start another.
pub(crate) struct Key<'a>(Cow<'a, str>);

impl<'a> Key<'a> {
    /// `key` itself where memcached allows it, and otherwise its digest.
    ///
    /// A key that looks like a digest is hashed too, so the two forms never meet.
    pub(crate) fn new(key: &'a str) -> Self {
        let plain = (1..=MAX_LEN).contains(&key.len())
            && key.bytes().all(|byte| byte.is_ascii_graphic())
            && !key.starts_with(HASHED);
        if plain {
            return Self(key.into());
        }
        Self(format!("{HASHED}{}", blake3::hash(key.as_bytes())).into())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}
