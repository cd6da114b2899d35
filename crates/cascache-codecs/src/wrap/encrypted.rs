//! Authenticated encryption with XChaCha20-Poly1305.
//!
//! ```text
//! payload          random nonce [24] | ciphertext | tag [16]
//! associated data  fence [16] | storage key
//! ```

use std::{fmt, sync::Arc};

use cascache_core::{BoxError, Codec, CodecContext, CodecId};
use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305, XNonce, aead::Generate};

use crate::refusal::refused;

const NONCE_LEN: usize = 24;
const TAG_LEN: usize = 16;

/// The key that encrypts, and any others that may still decrypt.
///
/// A key is 32 random bytes, not a password. The ring's copies are wiped when its last clone is
/// dropped, and `Debug` never shows them.
///
/// To rotate without misses, finish each step on every replica before the next:
///
/// ```
/// # use cascache_codecs::Keyring;
/// # let (old, new) = ([1; 32], [2; 32]);
/// let first = Keyring::new(&old).also_accept(&new);
/// let second = Keyring::new(&new).also_accept(&old);
/// let once_old_entries_have_expired = Keyring::new(&new);
/// ```
#[derive(Clone)]
pub struct Keyring {
    // Each key has its own allocation, so moving or growing the ring leaves no copy behind.
    current: Arc<XChaCha20Poly1305>,
    accepted: Vec<Arc<XChaCha20Poly1305>>,
}

impl Keyring {
    /// A ring that encrypts and decrypts with `key`.
    pub fn new(key: &[u8; 32]) -> Self {
        Self { current: cipher(key), accepted: Vec::new() }
    }

    /// Also decrypts with `key`. Keys are tried in the order they were given.
    #[must_use]
    pub fn also_accept(mut self, key: &[u8; 32]) -> Self {
        self.accepted.push(cipher(key));
        self
    }

    fn open(&self, bytes: &[u8], cx: CodecContext<'_>) -> Option<Vec<u8>> {
        let (nonce, rest) = bytes.split_first_chunk::<NONCE_LEN>()?;
        let (sealed, tag) = rest.split_last_chunk::<TAG_LEN>()?;
        let bound_to = associated_data(cx);
        std::iter::once(&self.current).chain(&self.accepted).find_map(|cipher| {
            let mut plain = sealed.to_vec();
            let buffer = plain.as_mut_slice().into();
            cipher.decrypt_inout_detached(nonce.into(), &bound_to, buffer, tag.into()).ok()?;
            Some(plain)
        })
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keyring").field("keys", &(1 + self.accepted.len())).finish_non_exhaustive()
    }
}

fn cipher(key: &[u8; 32]) -> Arc<XChaCha20Poly1305> {
    Arc::new(XChaCha20Poly1305::new(key.into()))
}

fn associated_data(cx: CodecContext<'_>) -> Vec<u8> {
    [cx.fence().as_bytes(), cx.key().as_bytes()].concat()
}

/// The codec that [`encrypted`](crate::CodecExt::encrypted) returns. It adds 40 bytes.
///
/// A ciphertext opens only under the storage key and the fence that it was written for. The rest
/// of the frame (key, tags, schema and lifetimes) is not encrypted.
#[derive(Clone, Debug)]
pub struct Encrypted<C> {
    inner: C,
    keys: Keyring,
}

impl<C> Encrypted<C> {
    pub(super) fn new(inner: C, keys: Keyring) -> Self {
        Self { inner, keys }
    }
}

impl<V, C: Codec<V>> Codec<V> for Encrypted<C> {
    fn id(&self) -> CodecId {
        self.inner.id().wrapped("xchacha20poly1305")
    }

    fn encode(&self, value: &V, cx: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        let nonce = XNonce::try_generate()
            .map_err(|cause| refused(format!("no random bytes for a nonce: {cause}")))?;
        out.extend_from_slice(&nonce);
        let start = out.len();
        self.inner.encode(value, cx, out)?;
        let tag = self
            .keys
            .current
            .encrypt_inout_detached(&nonce, &associated_data(cx), (&mut out[start..]).into())
            .map_err(|_| refused("the value is too long to encrypt; the limit is 256 GiB"))?;
        out.extend_from_slice(&tag);
        Ok(())
    }

    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<V, BoxError> {
        let plain = self.keys.open(bytes, cx).ok_or_else(|| {
            refused("the ciphertext was altered, moved, or written with a key not in the keyring")
        })?;
        self.inner.decode(&plain, cx)
    }
}
