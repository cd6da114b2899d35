//! One entry of the invalidation log.
//!
//! ```text
//! version u8 = 1 | author u64 | items
//! item: 1 = key or 2 = tag, u16 length, text; or 3 = everything
//! ```

use cascache_core::{Bytes, lease::MemberId};

use crate::target::Target;

const VERSION: u8 = 1;
const HEADER_LEN: usize = 9;
const KEY: u8 = 1;
const TAG: u8 = 2;
const EVERYTHING: u8 = 3;

/// An entry that would grow past this invalidates everything instead.
const MAX_LEN: usize = 64 * 1024;

/// An entry that invalidations are still being added to.
pub(super) struct Draft {
    bytes: Vec<u8>,
    everything: bool,
}

impl Draft {
    pub(super) fn new(author: MemberId) -> Self {
        let mut bytes = vec![VERSION];
        bytes.extend(author.as_u64().to_be_bytes());
        Self { bytes, everything: false }
    }

    pub(super) fn add(&mut self, target: &Target<'_>) {
        let size: usize = target.names().iter().map(|name| 3 + name.len()).sum();
        self.everything |= *target == Target::All || self.bytes.len() + size > MAX_LEN;
        if self.everything {
            return;
        }
        for name in target.names() {
            self.bytes.push(if matches!(target, Target::Keys(_)) { KEY } else { TAG });
            self.bytes.extend((name.len() as u16).to_be_bytes());
            self.bytes.extend(name.as_bytes());
        }
    }

    pub(super) fn finish(mut self) -> Bytes {
        if self.everything {
            self.bytes.truncate(HEADER_LEN);
            self.bytes.push(EVERYTHING);
        }
        self.bytes.into()
    }
}

/// Who appended an entry, unless it is of another version.
#[cfg(feature = "quickcache")]
pub(super) fn author(entry: &[u8]) -> Option<MemberId> {
    match *entry.first_chunk::<HEADER_LEN>()? {
        [VERSION, author @ ..] => Some(MemberId::from_u64(u64::from_be_bytes(author))),
        _ => None,
    }
}

/// What an entry covers. One that cannot be read may cover anything.
#[cfg(feature = "quickcache")]
pub(super) fn targets(entry: &[u8]) -> Vec<Target<'_>> {
    let parse = || {
        author(entry)?;
        let mut rest = &entry[HEADER_LEN..];
        let (mut keys, mut tags) = (Vec::new(), Vec::new());
        while !rest.is_empty() {
            let (&[kind, high, low], tail) = rest.split_first_chunk()?;
            let (name, tail) = tail.split_at_checked(u16::from_be_bytes([high, low]).into())?;
            let name = str::from_utf8(name).ok()?.into();
            match kind {
                KEY => keys.push(name),
                TAG => tags.push(name),
                _ => return None,
            }
            rest = tail;
        }
        let targets = [Target::Keys(keys.into()), Target::Tags(tags.into())];
        Some(targets.into_iter().filter(|target| target.count() > 0).collect())
    };
    parse().unwrap_or_else(|| vec![Target::All])
}

#[cfg(all(test, feature = "quickcache"))]
mod tests {
    use super::*;

    const AUTHOR: MemberId = MemberId::from_u64(7);

    fn entry(targets: &[Target]) -> Bytes {
        let mut draft = Draft::new(AUTHOR);
        targets.iter().for_each(|target| draft.add(target));
        draft.finish()
    }

    #[test]
    fn keys_and_tags_keep_their_bytes() {
        let sent = || [Target::keys(&["a", "é"]), Target::tag("t")];
        let bytes = entry(&sent());
        assert_eq!(&bytes[..], b"\x01\0\0\0\0\0\0\0\x07\x01\0\x01a\x01\0\x02\xc3\xa9\x02\0\x01t");
        assert_eq!(targets(&bytes), sent());
        assert_eq!(author(&bytes), Some(AUTHOR));
    }

    #[test]
    fn an_oversized_or_unreadable_entry_covers_everything() {
        let long = "k".repeat(30_000);
        let long = Target::keys(&[&long]);
        let oversized = entry(&[long.clone(), long.clone(), long]);
        assert_eq!(&oversized[..], b"\x01\0\0\0\0\0\0\0\x07\x03");
        let truncated = &entry(&[Target::keys(&["abc"])])[..HEADER_LEN + 4];
        for bytes in [&oversized[..], truncated, b"", b"\x02\0\0\0\0\0\0\0\x07"] {
            assert_eq!(targets(bytes), [Target::All]);
        }
    }
}
