//! Redis and Valkey as a cascache store: standalone, behind Sentinel, or a cluster.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use cascache_redis::RedisStore;
//!
//! # async fn example() -> Result<(), cascache_core::Error> {
//! let store = RedisStore::connect("redis://127.0.0.1:6379").await?;
//!
//! // With options, for a service that must start while Redis is down.
//! let store = RedisStore::builder("redis-cluster://127.0.0.1:7000?node=127.0.0.1:7001")
//!     .timeout(Duration::from_millis(500))
//!     .leases(Duration::from_secs(1))
//!     .connect_lazy()?;
//! # Ok(())
//! # }
//! ```
//!
//! [`RedisStore`] keeps each entry's fence and value in one key. [`RedisProvider`] and
//! [`RedisVersionStore`] offer the two halves on their own, for [`Split`](cascache_core::Split).
//!
//! The `tls` feature adds `rediss://` URLs, through rustls.

#![cfg_attr(docsrs, feature(doc_cfg))]

mod backend;
mod builder;
mod check;
mod clear;
mod client;
mod credentials;
mod deadline;
mod header;
mod incarnation;
mod leases;
mod operation;
mod per_runtime;
mod prefix;
mod provider;
mod routing;
mod store;
mod task;
mod version_store;
mod write;

pub use builder::RedisStoreBuilder;
pub use credentials::Credentials;
/// The version of fred whose clients and pools a store accepts.
pub use fred;
pub use provider::RedisProvider;
pub use store::RedisStore;
pub use version_store::RedisVersionStore;
