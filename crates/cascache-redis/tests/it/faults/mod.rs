//! The guarantee while Redis fails.

mod cluster;
mod invalidations;
mod memory;
mod moved_names;
mod near_caches;
mod outages;
mod replies;
mod rollbacks;
mod sentinel;
mod two_primaries;
