//! How keys and errors appear in a log.

use std::{error::Error as _, fmt, io};

use cascache_core::Error;

const MAX_KEY_CHARS: usize = 256;
const MAX_TEXT_CHARS: usize = 1024;
const HASH_DIGITS: usize = 16;

/// How keys are shown.
#[derive(Clone)]
pub(super) enum Keys {
    Plain,
    Hashed([u8; blake3::KEY_LEN]),
}

impl Keys {
    pub(super) fn hashed(secret: &[u8]) -> Self {
        Self::Hashed(blake3::derive_key("cascache-hooks logged key v1", secret))
    }

    pub(super) fn show(&self, key: &str) -> String {
        match self {
            Self::Plain => escape_within(key, MAX_KEY_CHARS),
            Self::Hashed(secret) => {
                blake3::keyed_hash(secret, key.as_bytes()).to_hex()[..HASH_DIGITS].to_owned()
            }
        }
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Plain => "Plain",
            Self::Hashed(_) => "Hashed",
        })
    }
}

/// The text of the error's cause if that is `allowed`. Otherwise the kind of an I/O error under
/// it, which is fixed text and tells a refused connection from a broken one.
pub(super) fn cause(error: &Error, allowed: bool) -> Option<String> {
    if allowed {
        error.source().map(|source| escape(&source.to_string()))
    } else {
        error.downcast_ref::<io::Error>().map(|cause| cause.kind().to_string())
    }
}

/// Text that cannot end a line or steer a terminal, whichever subscriber prints it.
pub(super) fn escape(text: &str) -> String {
    escape_within(text, MAX_TEXT_CHARS)
}

fn escape_within(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((cut, _)) => format!("{}...", text[..cut].escape_debug()),
        None => text.escape_debug().to_string(),
    }
}
