//! Holds today's cascache to what its releases store and do.
//!
//! | folder | job |
//! | --- | --- |
//! | `src/peer` | a replica that is driven over stdin. It is built from each release and from today |
//! | `tests/mixed` | a release's peer beside today's code; `cargo xtask compat` runs it |
//! | `examples/record.rs` | has a release's peer write `fixtures` |
//! | `tests/stored` | today's code on those fixtures, and on frames of the Go library |
//!
//! As in `cascache-servers`, calls block, and panic on failure.

mod dump;
pub mod peer;
mod process;
mod site;

pub use process::Peer;
pub use site::Site;
