//! Comparing keys and values with the columns of a declaration, to find their tags.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::read::{Match, Read};
use crate::watch::Form;

const UNMATCHED_KEY: &str = "a key is not cached, since no row could have it: give it the parts \
                             that reads declares, in that order and as the database spells them";
const UNMATCHED_ROW: &str = "a value is not cached, since it names a row that could not exist: \
                             make the closure of Reads::rows give the declared columns, in that \
                             order and as the database spells them";

/// One line of a declaration, with the types that its columns turned out to have.
pub(super) struct Matcher<V> {
    read: Read<V>,
    forms: Vec<Form>,
    tag_start: String,
    has_warned: AtomicBool,
}

impl<V> Matcher<V> {
    pub(super) fn new(read: Read<V>, forms: Vec<Form>) -> Self {
        Self { tag_start: read.tag_start(), read, forms, has_warned: AtomicBool::new(false) }
    }

    pub(super) fn add_tags(
        &self,
        key: &str,
        value: Option<&V>,
        tags: &mut Vec<String>,
    ) -> Result<(), &'static str> {
        let mut add = |text: &str| tags.push([&self.tag_start, text].concat());
        match (&self.read.by, value) {
            (Match::Key, _) if !self.fits(key) => return Err(self.warn(UNMATCHED_KEY)),
            (Match::KeyPrefix, _) => {
                add(self.prefix(key).ok_or_else(|| self.warn(UNMATCHED_KEY))?)
            }
            (Match::AnyRow, _) => add(""),
            (Match::Rows(show_keys), Some(value)) => {
                let mut all_fit = true;
                show_keys(value, &mut |row| {
                    if self.fits(row) { add(row) } else { all_fit = false }
                });
                if !all_fit {
                    return Err(self.warn(UNMATCHED_ROW));
                }
            }
            (Match::Key | Match::Rows(_), _) => {}
        }
        Ok(())
    }

    /// Whether a row's columns could be spelled as the whole of `key`.
    fn fits(&self, key: &str) -> bool {
        match self.forms[..] {
            [form] => form.admits(key),
            _ => self.prefix(key).is_some_and(|prefix| prefix.len() == key.len()),
        }
    }

    /// The parts of a tuple that stand for the columns, if a row could have them. They stay escaped,
    /// as a trigger writes them too.
    fn prefix<'a>(&self, key: &'a str) -> Option<&'a str> {
        let mut end = 0;
        for (at, form) in self.forms.iter().enumerate() {
            let start = if at == 0 { 0 } else { end + 1 };
            let part = first_part(key.get(start..)?)?;
            end = form.admits(part).then_some(start + part.len())?;
        }
        // A text of one part is no tuple, so a `:` in another such key would not be escaped.
        (self.forms.len() > 1 || end < key.len()).then(|| &key[..end])
    }

    /// A hook's warning is a fixed text, so the names go to the log. The key does not.
    fn warn(&self, message: &'static str) -> &'static str {
        if !self.has_warned.swap(true, Relaxed) {
            let expected: Vec<_> = self.forms.iter().map(|form| form.hint()).collect();
            let Read { table, columns, .. } = &self.read;
            tracing::warn!(target: "cascache", ?table, ?columns, ?expected, "{message}");
        }
        message
    }
}

/// The text before the first `:` that is not escaped, unless a tuple would not have spelled it so.
fn first_part(text: &str) -> Option<&str> {
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b':' => return Some(&text[..at]),
            b'\\' if !matches!(bytes.next(), Some((_, b':' | b'\\'))) => return None,
            _ => {}
        }
    }
    Some(text)
}
