//! Near caches, with and without leases, on tokio's paused time.

#![cfg(feature = "quickcache")]

mod acknowledgements;
mod checked;
mod features;
mod fleet;
mod holders;
mod rules;
mod simulation;
mod writers;
