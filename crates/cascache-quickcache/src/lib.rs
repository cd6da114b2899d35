// `cascache-doctests` compiles the README's examples, since they need `cascache` and its features.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]

mod alarm;
mod dependents;
mod expiries;
mod key;
mod memory;
mod provider;
mod record;
mod reservations;
mod table;
mod tags;

#[doc(hidden)]
pub use memory::{Lookup, MemoryStore};
pub use provider::QuickCacheProvider;
#[doc(hidden)]
pub use record::{Packed, Whole};
#[doc(hidden)]
pub use table::{Capacity, Usage};
