//! Counts stale reads across replica processes while they and Redis fail.
//!
//! A [`Fleet`] starts Redis and some replicas on loopback. Each replica reads and invalidates the
//! same few rows, and writes what it saw to a journal. The fleet injects [`Fault`]s, and in the end
//! judges every read against every invalidation. [`commits`] does the like for a cache that
//! PostgreSQL invalidates, and [`strict`] for strict reads. [`campaign`] runs all three for as long as
//! it is asked to.
//!
//! Like the test servers, calls block, and panic if the set-up fails.

pub mod campaign;
pub mod commits;
mod database;
mod fault;
mod fleet;
mod journal;
mod member;
pub mod replica;
mod report;
mod site;
pub mod strict;
mod wait;

pub use fault::Fault;
pub use fleet::{Fleet, stampede};
pub use journal::Note;
pub use report::Report;
pub use site::Deployment;
