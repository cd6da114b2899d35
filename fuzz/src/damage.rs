//! What can happen to stored bytes.

use arbitrary::Arbitrary;

/// A series of edits, which may be empty.
#[derive(Arbitrary, Debug)]
pub struct Damage(Vec<Edit>);

#[derive(Arbitrary, Debug)]
enum Edit {
    Set {
        at: u16,
        byte: u8,
    },
    Splice {
        at: u16,
        remove: u8,
        insert: Vec<u8>,
    },
    /// Makes deep nesting out of a short input.
    Repeat {
        at: u16,
        len: u8,
        times: u8,
    },
    ReplaceTail {
        at: u16,
        tail: Vec<u8>,
    },
}

impl Damage {
    /// A damaged copy of `bytes`.
    pub fn apply(&self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        for edit in &self.0 {
            let range = |at: u16, len: usize| {
                let start = usize::from(at) % (bytes.len() + 1);
                start..start.saturating_add(len).min(bytes.len())
            };
            let (range, new) = match *edit {
                Edit::Set { at, byte } => (range(at, 1), vec![byte]),
                Edit::Splice { at, remove, ref insert } => {
                    (range(at, remove.into()), insert.clone())
                }
                Edit::Repeat { at, len, times } => {
                    let range = range(at, usize::from(len % 16));
                    (range.clone(), bytes[range].repeat(times.into()))
                }
                Edit::ReplaceTail { at, ref tail } => (range(at, usize::MAX), tail.clone()),
            };
            bytes.splice(range, new);
        }
        bytes
    }
}
