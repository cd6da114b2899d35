//! The three meta commands that the backend uses, and their replies.
//!
//! Each command has exactly one reply, so any mix of them can share a round trip.

use std::io::{self, Write};

use cascache_core::Bytes;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::{expiry::Expiry, key::Key};

const MAX_LINE_LEN: u64 = 1024;

/// No server can be set to hold a larger item.
pub(crate) const MAX_VALUE_LEN: usize = 1 << 30;

/// The most memory that is taken on a reply's word, before its bytes arrive.
const MAX_PREALLOCATION: usize = 2 << 20;

/// Ends a round trip. Its reply proves that no other is left unread.
pub(crate) const END: &[u8] = b"mn\r\n";

/// One version of one item. Tokens restart with the server, so one is good only on the
/// connection that read it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cas(u64);

impl Cas {
    /// What every item has on a server that runs with `-C`.
    pub(crate) const DISABLED: Self = Self(0);
}

/// When a [`Command::Set`] applies.
#[derive(Clone, Copy)]
pub(crate) enum Only {
    Always,
    IfMissing,
    IfUnchanged(Cas),
}

pub(crate) enum Command<'a> {
    Get(&'a Key<'a>),
    Set(&'a Key<'a>, &'a [u8], Expiry, Only),
    Delete(&'a Key<'a>, Option<Cas>),
}

impl Command<'_> {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) -> io::Result<()> {
        match *self {
            Self::Get(key) => write!(out, "mg {} v t c", key.as_str())?,
            Self::Set(key, value, expiry, only) => {
                write!(out, "ms {} {} T{}", key.as_str(), value.len(), expiry.token())?;
                match only {
                    Only::Always => {}
                    Only::IfMissing => out.extend(b" ME"),
                    Only::IfUnchanged(Cas(cas)) => write!(out, " C{cas}")?,
                }
                out.extend(b"\r\n");
                out.extend(value);
            }
            Self::Delete(key, None) => write!(out, "md {}", key.as_str())?,
            Self::Delete(key, Some(Cas(cas))) => write!(out, "md {} C{cas}", key.as_str())?,
        }
        out.write_all(b"\r\n")
    }

    /// Reads this command's reply. One that it cannot have is an error.
    pub(crate) async fn reply(&self, from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Reply> {
        let line = read_line(from).await?;
        let (code, rest) = line.split_once(' ').unwrap_or((&line, ""));
        match (self, code) {
            (Self::Get(_), "VA") => read_item(from, rest).await.map(Reply::Found),
            (Self::Get(_), "EN") | (Self::Set(..) | Self::Delete(..), "NF") => Ok(Reply::Missing),
            (Self::Set(..) | Self::Delete(..), "HD") => Ok(Reply::Done),
            (Self::Set(..), "NS" | "EX") | (Self::Delete(_, Some(_)), "EX") => Ok(Reply::Conflict),
            (Self::Set(..), "SERVER_ERROR")
                if rest.starts_with("object too large") || rest.starts_with("out of memory") =>
            {
                Ok(Reply::NoRoom)
            }
            (_, "ERROR") if rest.is_empty() => {
                Err(invalid("no meta commands: use memcached 1.6.18 or later"))
            }
            (_, "ERROR") if rest.starts_with("Too many open connections") => Err(io::Error::other(
                "it is at its connection limit: raise it with -c, or lower max_connections",
            )),
            (_, "ERROR" | "SERVER_ERROR" | "CLIENT_ERROR") => {
                Err(invalid(line.escape_debug().to_string()))
            }
            _ => Err(malformed()),
        }
    }
}

pub(crate) enum Reply {
    Found(Found),
    Missing,
    Done,
    /// The command's condition did not hold.
    Conflict,
    /// The item is too large, or the server is full and may not evict.
    NoRoom,
}

impl Reply {
    pub(crate) fn found(self) -> Option<Found> {
        if let Self::Found(found) = self { Some(found) } else { None }
    }
}

pub(crate) struct Found {
    pub(crate) value: Bytes,
    /// Seconds left, or -1 for ever.
    pub(crate) remaining: i64,
    pub(crate) cas: Cas,
}

/// Reads the reply to [`END`].
pub(crate) async fn read_end(from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<()> {
    if read_line(from).await? == "MN" { Ok(()) } else { Err(malformed()) }
}

async fn read_line(from: &mut (impl AsyncBufRead + Unpin)) -> io::Result<String> {
    let mut line = String::new();
    if from.take(MAX_LINE_LEN).read_line(&mut line).await? == 0 {
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"));
    }
    line.truncate(line.strip_suffix("\r\n").ok_or_else(malformed)?.len());
    Ok(line)
}

/// Reads the bytes that follow a header such as `16 t300 c7`.
async fn read_item(from: &mut (impl AsyncBufRead + Unpin), header: &str) -> io::Result<Found> {
    let (len, remaining, cas) = parse_header(header).ok_or_else(malformed)?;
    let mut value = Vec::with_capacity((len + 2).min(MAX_PREALLOCATION));
    from.take(len as u64 + 2).read_to_end(&mut value).await?;
    if value.get(len..) != Some(b"\r\n") {
        return Err(malformed());
    }
    value.truncate(len);
    Ok(Found { value: value.into(), remaining, cas })
}

fn parse_header(header: &str) -> Option<(usize, i64, Cas)> {
    let mut words = header.split(' ');
    let len = words.next()?.parse().ok().filter(|&len| len <= MAX_VALUE_LEN)?;
    let flag = |name| words.clone().find_map(|word| word.strip_prefix(name));
    Some((len, flag('t')?.parse().ok()?, Cas(flag('c')?.parse().ok()?)))
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

fn malformed() -> io::Error {
    invalid("the reply is cut short or is not memcached's")
}
