//! What the server answers.

use std::fmt;

use bytes::Bytes;
use cascache_core::{Error, ErrorKind};
use fred::types::{Resp3Frame, Value};

/// A reply in either version of the protocol. Maps are flattened, as RESP2 sends them.
#[derive(Debug)]
pub(crate) enum Reply {
    Nil,
    Number(i64),
    Bytes(Bytes),
    List(Vec<Reply>),
    Refused(Refusal),
    /// A type that none of our commands returns.
    Other,
}

impl Reply {
    pub(crate) fn text(&self) -> Option<&str> {
        match self {
            Self::Bytes(bytes) => str::from_utf8(bytes).ok(),
            _ => None,
        }
    }

    pub(crate) fn list(&self) -> Option<&[Self]> {
        match self {
            Self::List(items) => Some(items),
            _ => None,
        }
    }

    pub(crate) fn into_refusal(self) -> Option<Refusal> {
        match self {
            Self::Refused(refusal) => Some(refusal),
            _ => None,
        }
    }

    /// The text that follows `name` in a list of names and values.
    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        self.list()?.chunks_exact(2).find(|pair| pair[0].text() == Some(name))?[1].text()
    }

    pub(super) fn from_frame(frame: Resp3Frame) -> Self {
        match frame {
            Resp3Frame::Null => Self::Nil,
            Resp3Frame::Number { data, .. } => Self::Number(data),
            Resp3Frame::BlobString { data, .. }
            | Resp3Frame::SimpleString { data, .. }
            | Resp3Frame::VerbatimString { data, .. } => Self::Bytes(data),
            Resp3Frame::Array { data, .. } => {
                // `collect` would shrink the frames' allocation, which costs more than a new one.
                let mut items = Vec::with_capacity(data.len());
                items.extend(data.into_iter().map(Self::from_frame));
                Self::List(items)
            }
            Resp3Frame::Map { data, .. } => {
                let flat = data.into_iter().flat_map(<[_; 2]>::from);
                Self::List(flat.map(Self::from_frame).collect())
            }
            Resp3Frame::SimpleError { data, .. } => Self::Refused(Refusal::new(&data)),
            Resp3Frame::BlobError { data, .. } => {
                Self::Refused(Refusal::new(&String::from_utf8_lossy(&data)))
            }
            _ => Self::Other,
        }
    }

    pub(super) fn from_value(value: Value) -> Self {
        match value {
            Value::Null => Self::Nil,
            Value::Integer(number) => Self::Number(number),
            Value::Bytes(bytes) => Self::Bytes(bytes),
            Value::String(text) => Self::Bytes(text.into_inner()),
            Value::Array(items) => Self::List(items.into_iter().map(Self::from_value).collect()),
            _ => Self::Other,
        }
    }
}

pub(crate) fn unexpected(command: &str) -> Error {
    Error::new(ErrorKind::Store, format!("Redis gave an unexpected reply to {command}"))
}

/// Whether fred could mistake a list of this length for a pub/sub message, which it does when the
/// first element is a word such as `message`. It then drops the reply and hands every later one
/// to the wrong caller, so such a list must not start with bytes that someone else wrote.
pub(crate) fn may_pass_for_a_push(len: usize) -> bool {
    (3..=5).contains(&len)
}

/// An error reply, cut before its first quotation: Redis quotes keys and arguments.
#[derive(Clone, Debug)]
pub(crate) struct Refusal(Box<str>);

/// What an ACL has forbidden.
pub(crate) enum Denied {
    Command,
    Key,
    Channel,
}

impl Refusal {
    pub(crate) fn new(text: &str) -> Self {
        let quote = [" '", " `", " \""].iter().filter_map(|quote| text.find(quote)).min();
        Self(quote.map_or_else(|| text.into(), |at| format!("{} ...", &text[..at]).into()))
    }

    /// The first word, such as `MOVED` or `OOM`.
    pub(crate) fn code(&self) -> &str {
        self.word(0)
    }

    /// Whether it comes from how the server is set up, and not from its state at the moment.
    pub(crate) fn is_lasting(&self) -> bool {
        matches!(self.code(), "ERR" | "NOPERM")
    }

    pub(crate) fn is_unknown_command(&self) -> bool {
        self.0.starts_with("ERR unknown command")
    }

    pub(crate) fn is_cross_slot(&self) -> bool {
        self.code() == "CROSSSLOT" || self.word(1) == "CROSSSLOT"
    }

    pub(crate) fn denied(&self) -> Option<Denied> {
        (self.code() == "NOPERM").then(|| match self.0.split_once("to access") {
            None => Denied::Command,
            Some((_, what)) if what.contains("channel") => Denied::Channel,
            Some(_) => Denied::Key,
        })
    }

    pub(crate) fn word(&self, index: usize) -> &str {
        self.0.split(' ').nth(index).unwrap_or_default()
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Refusal {}

#[cfg(test)]
mod tests {
    use super::Refusal;

    #[test]
    fn a_refusal_drops_what_the_server_quoted() {
        let refusal = Refusal::new("NOPERM User app can't access the 'cas:4:user:ann' key");
        assert_eq!(refusal.to_string(), "NOPERM User app can't access the ...");
        assert_eq!(refusal.code(), "NOPERM");
    }
}
