//! A replica as a program. It reads a [`Setup`] and then [`Request`]s, each a line of JSON, and
//! answers each with a line. At the end of its input it closes its cache.
//!
//! `cargo xtask compat` builds this folder alone against every release, with this file as the
//! crate's root. So it may use only what the oldest release has, and no path from `crate`.

mod replica;
mod request;
mod setup;

use std::io;

use cascache::BoxError;
use tokio::runtime::Runtime;

use self::replica::Replica;
pub use self::{
    request::{Counts, Request},
    setup::{Backend, Setup},
};

/// Serves until stdin ends or a call fails.
pub fn main() -> Result<(), BoxError> {
    // Its workers keep the lease while this thread waits for a line.
    let runtime = Runtime::new()?;
    let mut lines = io::stdin().lines();
    let setup = serde_json::from_str(&lines.next().ok_or("stdin has no set-up")??)?;
    let mut replica = runtime.block_on(Replica::start(&setup))?;
    for line in lines {
        println!("{}", runtime.block_on(replica.answer(serde_json::from_str(&line?)?))?);
    }
    Ok(runtime.block_on(replica.close())?)
}
