//! The things that are done to keys, each with its script.

mod delete;
mod discard;
mod extend;
mod get;
mod peek;
mod put;
mod reserve;
mod trial;

use std::time::Duration;

use bytes::Bytes;
use cascache_core::{Error, Fence};
pub(crate) use delete::{Delete, Unlink};
pub(crate) use discard::Discard;
pub(crate) use extend::Extend;
pub(crate) use get::{Content, Get};
pub(crate) use peek::Peek;
pub(crate) use put::Put;
pub(crate) use reserve::{Reservation, Reserve};
pub(crate) use trial::Trial;

use crate::{
    client::Command,
    header,
    prefix::transient,
    routing::{Link, Operation},
};

/// Redis refuses an expiry that overflows its clock, so longer TTLs become a century.
const LONGEST_TTL: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// A TTL as Redis takes it: whole milliseconds, rounded up.
fn millis(ttl: Duration) -> u64 {
    (ttl.min(LONGEST_TTL).as_nanos().div_ceil(1_000_000) as u64).max(1)
}

/// A fence as a script's argument, which is empty for none.
fn fence_bytes(fence: Option<Fence>) -> Bytes {
    fence.map_or_else(Bytes::new, |fence| transient([fence.as_bytes()]))
}

fn keys<O: Operation>(batch: &[O]) -> impl Iterator<Item = Bytes> {
    batch.iter().map(|operation| operation.key().clone())
}

/// Starts a script's arguments with one key for each operation.
fn with_keys<O: Operation>(command: Command, batch: &[O]) -> Command {
    command.number(batch.len() as u64).args(keys(batch))
}

/// The fence in `frame`, if it was written for `key` and for the server as it runs now.
async fn live_fence(link: &Link, key: &[u8], frame: &[u8]) -> Result<Option<Fence>, Error> {
    match header::fence_of(frame, link.prefix().name(key)) {
        Some(fence) if link.is_current(fence).await? => Ok(Some(fence)),
        _ => Ok(None),
    }
}
