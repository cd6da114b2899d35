//! Counts stale reads across replica processes while they and Redis fail.
//!
//! A [`Fleet`] starts Redis and some replicas on loopback. Each replica reads and invalidates the
//! same few rows, and writes what it saw to a journal. The fleet injects [`Fault`]s, and in the end
//! judges every read against every invalidation. [`commits`] does the like for a cache that
//! PostgreSQL invalidates.
//!
//! Like the test servers, calls block, and panic if the set-up fails.

pub mod commits;
mod fault;
mod fleet;
mod journal;
mod ledger;
mod member;
pub mod replica;
mod site;
mod wait;

pub use fault::Fault;
pub use fleet::{Fleet, stampede};
pub use journal::Note;
pub use ledger::Report;
pub use site::Deployment;
