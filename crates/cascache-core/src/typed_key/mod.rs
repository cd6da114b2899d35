//! Typed keys. Caches, stores and sources know only their text.

mod std_types;
mod text;

use std::hash::Hash;

pub use text::KeyText;

/// A type that names entries.
///
/// A key's text is stored data: replicas, older deploys and other programs must all spell it alike,
/// and distinct keys must never share one. It has 1 to 32,768 bytes.
///
/// | type | text |
/// | --- | --- |
/// | `str`, `String`, `Box<str>`, `Arc<str>` | itself |
/// | integers | in decimal: `-42` |
/// | `bool` | `true` or `false` |
/// | `[u8]`, `[u8; N]`, `Vec<u8>`, `Box<[u8]>`, `Arc<[u8]>`, `Bytes` | two lower-case hexadecimal digits for each byte |
/// | `Uuid`, with the `uuid` feature | in lower case, with hyphens |
/// | `()` | `()` |
/// | tuples of 2 to 6 keys | the parts joined by `:`, with `\` before each `\` and `:` in a part |
///
/// A type with several fields [joins](KeyText::join) their texts. A newtype passes on the text of
/// what it wraps:
///
/// ```
/// # use cascache_core as cascache;
/// use cascache::{Key, KeyText};
///
/// #[derive(Clone, PartialEq, Eq, Hash)]
/// struct UserId(i64);
///
/// impl Key for UserId {
///     fn key_text(&self) -> KeyText<'_> {
///         self.0.key_text()
///     }
/// }
///
/// assert_eq!(&*(UserId(7), "a:b".to_owned()).key_text(), r"7:a\:b");
/// ```
pub trait Key:
    ToOwned<Owned: Eq + Hash + Send + Sync + 'static> + Eq + Hash + Send + Sync + 'static
{
    /// The text that stands for this key.
    fn key_text(&self) -> KeyText<'_>;

    /// Shows `see` that text where it was written, which spares an in-process hit a copy.
    #[doc(hidden)]
    #[inline(always)]
    fn show_text<R>(&self, see: impl FnOnce(&str) -> R) -> R {
        see(&self.key_text())
    }
}
