//! Values and fences in memcached 1.6.18 or later, for cascache.
//!
//! ```
//! use cascache_memcached::MemcachedBackend;
//!
//! let memcached = MemcachedBackend::new(["cache-a:11211", "cache-b:11211"])?;
//! let store = memcached.store();
//! # Ok::<(), cascache_core::Error>(())
//! ```
//!
//! # What the guarantee needs
//!
//! A key's fence must have one home, so that no copy of it can miss a delete:
//!
//! - Every replica lists the same addresses, spelled the same, in any order.
//! - Each address leads straight to one server: no proxy, and no name that stands for several.
//! - To change the list, disable the caches, roll it out, flush every server, and enable them.
//!
//! A key never moves to another server when its own is down. Calls for it fail instead.

mod backend;
mod connection;
mod expiry;
mod key;
mod protocol;
mod provider;
mod server;
mod servers;
mod version_store;

pub use backend::{MemcachedBackend, MemcachedBackendBuilder};
pub use provider::MemcachedProvider;
pub use version_store::MemcachedVersionStore;
