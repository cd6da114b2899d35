//! A statement with its parameters, and the rows that it returns.

// These types are `pub` because the sealed trait names them. With no database enabled, nothing
// reads them.
#![allow(unreachable_pub)]
#![cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(dead_code))]

use cascache_core::Bytes;

/// A key's blake3 digest. It fits any index, and no collation or NUL byte can confuse it.
pub(crate) type Digest = [u8; 32];

pub(crate) fn digest(key: &str) -> Digest {
    blake3::hash(key.as_bytes()).into()
}

/// Each batch size has its own text. Only the smallest stay prepared, so that the rest do not push
/// the application's statements out of its connections' caches.
const MAX_COMMON_KEYS: usize = 2;

/// Its text is made of constants and validated table names. All else is a parameter.
#[derive(Clone, Debug)]
pub struct Statement {
    pub(crate) sql: String,
    pub(crate) params: Vec<Param>,
    pub(crate) is_common: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Param {
    Bytes(Bytes),
    Integer(i64),
}

/// The first column, and the second if there is one.
#[derive(Debug)]
pub struct Row {
    pub(crate) key: Vec<u8>,
    pub(crate) data: Option<Vec<u8>>,
}

impl Statement {
    /// A statement that runs too seldom to keep prepared.
    pub(crate) fn rare(sql: String) -> Self {
        Self { sql, params: Vec::new(), is_common: false }
    }

    /// A statement about this many keys, whose text `write` returns.
    pub(crate) fn about(keys: usize, write: impl FnOnce(&mut Params) -> String) -> Self {
        let mut params = Params(Vec::new());
        Self { sql: write(&mut params), params: params.0, is_common: keys <= MAX_COMMON_KEYS }
    }
}

/// Collects parameters and hands out their placeholders.
pub(crate) struct Params(Vec<Param>);

impl Params {
    pub(crate) fn integer(&mut self, number: i64) -> String {
        self.push(Param::Integer(number))
    }

    pub(crate) fn bytes(&mut self, bytes: Bytes) -> String {
        self.push(Param::Bytes(bytes))
    }

    pub(crate) fn key(&mut self, key: &Digest) -> String {
        self.bytes(Bytes::copy_from_slice(key))
    }

    /// The condition `key IN ($1, $2, ..)`.
    pub(crate) fn key_in(&mut self, keys: &[Digest]) -> String {
        let keys: Vec<_> = keys.iter().map(|key| self.key(key)).collect();
        format!("key IN ({})", keys.join(", "))
    }

    fn push(&mut self, param: Param) -> String {
        self.0.push(param);
        format!("${}", self.0.len())
    }
}
