//! The text of a key.

use std::{fmt, ops::Deref};

use arrayvec::ArrayString;

/// Room for any integer and for a UUID.
const INLINE: usize = 44;

/// The text of a [`Key`](crate::Key). It is made from a `&str` or a `String`, taken from another
/// key, or [joined](Self::join) from several. A borrowed or short one costs no allocation.
#[derive(Clone)]
pub struct KeyText<'a>(Text<'a>);

#[derive(Clone)]
enum Text<'a> {
    Borrowed(&'a str),
    Inline(ArrayString<INLINE>),
    Owned(String),
}

impl KeyText<'_> {
    /// The parts as a tuple spells them: joined by `:`, with `\` before each `\` and `:` in a part.
    /// It is for a struct with several fields, or an enum's variant name and its fields.
    ///
    /// ```
    /// # use cascache_core as cascache;
    /// use cascache::{Key, KeyText};
    ///
    /// let text = KeyText::join(&["org".into(), 7.key_text(), "a:b".key_text()]);
    /// assert_eq!(&*text, r"org:7:a\:b");
    /// ```
    pub fn join(parts: &[KeyText<'_>]) -> Self {
        let mut text = Self::copy("");
        for (at, part) in parts.iter().enumerate() {
            if at > 0 {
                text.push(":");
            }
            let mut plain_from = 0;
            for (special_at, _) in part.match_indices(['\\', ':']) {
                text.push(&part[plain_from..special_at]);
                text.push("\\");
                plain_from = special_at;
            }
            text.push(&part[plain_from..]);
        }
        text
    }

    /// A copy of `text`.
    #[inline]
    pub(super) fn copy(text: &str) -> Self {
        Self(ArrayString::from(text).map_or_else(|_| Text::Owned(text.to_owned()), Text::Inline))
    }

    /// Two lower-case hexadecimal digits for each byte.
    pub(super) fn hex(bytes: &[u8]) -> Self {
        let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        let digits = nibbles.map(|nibble| char::from(b"0123456789abcdef"[usize::from(nibble)]));
        if bytes.len() > INLINE / 2 {
            return digits.collect::<String>().into();
        }
        let mut text = ArrayString::new();
        digits.for_each(|digit| text.push(digit));
        Self(Text::Inline(text))
    }

    fn push(&mut self, more: &str) {
        match &mut self.0 {
            Text::Inline(text) if more.len() <= text.remaining_capacity() => text.push_str(more),
            Text::Owned(text) => text.push_str(more),
            _ => self.0 = Text::Owned([&**self, more].concat()),
        }
    }
}

impl Deref for KeyText<'_> {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        match &self.0 {
            Text::Borrowed(text) => text,
            Text::Inline(text) => text,
            Text::Owned(text) => text,
        }
    }
}

impl<'a> From<&'a str> for KeyText<'a> {
    #[inline]
    fn from(text: &'a str) -> Self {
        Self(Text::Borrowed(text))
    }
}

impl From<String> for KeyText<'_> {
    fn from(text: String) -> Self {
        Self(Text::Owned(text))
    }
}

impl fmt::Display for KeyText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&**self, f)
    }
}

impl fmt::Debug for KeyText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
