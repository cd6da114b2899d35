// `cascache-doctests` compiles the README's examples, since they need `cascache` and its features.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]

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
