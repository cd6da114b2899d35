//! Holds today's cascache to what its releases store and do.
//!
//! | folder | job |
//! | --- | --- |
//! | `src/peer` | a replica that is driven over stdin. It is built from each release and from today |
//! | `src/service` | the same for a service with typed keys, derived values and a `SqlSource` |
//! | `tests/mixed` | a release's peer beside today's code; `cargo xtask compat` runs it |
//! | `tests/source` | the same for a release's service |
//! | `examples/record.rs` | has a release's programs write `fixtures` |
//! | `tests/stored` | today's code on those fixtures, and on frames of the Go library |
//!
//! As in `cascache-servers`, calls block, and panic on failure.

mod database;
mod dump;
pub mod peer;
mod process;
pub mod samples;
pub mod service;
mod site;

pub use database::Database;
pub use process::{Peer, Service, until};
pub use site::Site;
