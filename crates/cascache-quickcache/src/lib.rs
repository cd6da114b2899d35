//! In-process storage for cascache, on [quick_cache](https://docs.rs/quick_cache).
//!
//! [`QuickCacheProvider`] holds bytes for [`Split`](cascache_core::Split). The decoded values
//! behind `in_memory` and `near_cache` are kept here too, and need no set-up.

mod alarm;
mod dependents;
mod expiries;
mod key;
mod memory;
mod provider;
mod reservations;
mod table;
mod tags;

#[doc(hidden)]
pub use memory::{Lookup, MemoryStore};
pub use provider::QuickCacheProvider;
#[doc(hidden)]
pub use table::{Capacity, Usage};
