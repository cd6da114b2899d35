//! A statement with its parameters, and the rows that it returns.

use cascache_core::Bytes;

/// A key's blake3 digest. It fits any index, and no collation or NUL byte can confuse it.
pub(crate) type Digest = [u8; 32];

pub(crate) fn digest(key: &str) -> Digest {
    blake3::hash(key.as_bytes()).into()
}

/// Each batch size has its own text. Only the smallest stay prepared, so that the rest do not push
/// the application's statements out of its connections' caches.
const MAX_COMMON_KEYS: usize = 2;

/// Its text is made of constants, table names and what [`Params`] hands out.
#[derive(Clone, Debug)]
pub struct Statement {
    pub(crate) sql: String,
    pub(crate) params: Vec<Param>,
    pub(crate) effect: Effect,
    /// Whether it is worth keeping prepared.
    pub(crate) is_common: bool,
    /// Whether it sends or returns cached values, which may be large.
    pub(crate) moves_values: bool,
    /// Whether its rows are read as [`Texts`].
    pub(crate) returns_text: bool,
    /// Whether it is sent alone, without the settings and checks that guard against a session which
    /// others have used.
    pub(crate) is_bare: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Read,
    Write,
    /// A write that neither a crash nor the promotion of a synchronous standby can undo.
    DurableWrite,
}

#[derive(Clone, Debug)]
pub enum Param {
    Bytes(Bytes),
    Integer(i64),
}

/// Each column as text. It is `None` where it is `NULL`, or not UTF-8.
pub type Texts = Vec<Option<String>>;

/// The first column as bytes, and the second if there is one; or else every column as text.
#[derive(Debug, Default)]
pub struct Row {
    pub(crate) key: Vec<u8>,
    pub(crate) data: Option<Vec<u8>>,
    pub(crate) texts: Texts,
}

impl Row {
    pub(crate) fn texts(rows: Vec<Self>) -> Vec<Texts> {
        rows.into_iter().map(|row| row.texts).collect()
    }
}

impl Statement {
    /// A statement with no parameters that runs too seldom to keep prepared.
    pub(crate) fn rare(effect: Effect, sql: String) -> Self {
        let (is_common, moves_values, returns_text, is_bare) = (false, false, false, false);
        Self { sql, params: Vec::new(), effect, is_common, moves_values, returns_text, is_bare }
    }

    /// A [rare](Self::rare) one whose rows are read as text.
    pub(crate) fn of_texts(effect: Effect, sql: String) -> Self {
        Self { returns_text: true, ..Self::rare(effect, sql) }
    }
}

/// Turns data into pieces of a statement's text: placeholders, or literals that need no escaping.
pub(crate) struct Params {
    bound: Vec<Param>,
    literal: fn(&Param) -> Option<String>,
}

impl Params {
    /// It binds what `literal` does not spell.
    pub(crate) fn new(literal: fn(&Param) -> Option<String>) -> Self {
        Self { bound: Vec::new(), literal }
    }

    /// The statement about this many keys whose text is `sql`.
    pub(crate) fn finish(self, effect: Effect, keys: usize, sql: String) -> Statement {
        let is_common = keys <= MAX_COMMON_KEYS;
        Statement { params: self.bound, is_common, ..Statement::rare(effect, sql) }
    }

    pub(crate) fn integer(&mut self, number: i64) -> String {
        self.push(Param::Integer(number))
    }

    /// Bytes that may show in a log of statements.
    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> String {
        self.push(Param::Bytes(Bytes::copy_from_slice(bytes)))
    }

    /// A cached value. It is always bound, which keeps it out of such logs.
    pub(crate) fn value(&mut self, value: Bytes) -> String {
        self.bind(Param::Bytes(value))
    }

    /// The condition `key IN (..)`.
    pub(crate) fn key_in(&mut self, keys: &[Digest]) -> String {
        let keys: Vec<_> = keys.iter().map(|key| self.bytes(key)).collect();
        format!("key IN ({})", keys.join(", "))
    }

    fn push(&mut self, param: Param) -> String {
        (self.literal)(&param).unwrap_or_else(|| self.bind(param))
    }

    fn bind(&mut self, param: Param) -> String {
        self.bound.push(param);
        format!("${}", self.bound.len())
    }
}
