//! An async cache with one promise: **once `invalidate(key)` returns, no replica serves the old
//! value again.**
//!
//! A fill snapshots a fence, loads from the source, and is stored and served only while that fence
//! lives. Invalidating deletes the fence. Batches, tags, shared loads, serve-stale and the near
//! cache all obey it, and a value that a loader builds from cached values ends with them.
//!
//! Start at [`Cache`]. Its options are on [`CacheBuilder`], and [`LoadingCache`] is a cache that
//! owns its loader. Calls are made inside a tokio runtime with timers enabled.
//!
//! # Features
//!
//! | feature | adds |
//! | --- | --- |
//! | `quickcache` (default) | `in_memory`, `near_cache` and an in-process provider |
//! | `redis`, `redis-tls` | Redis and Valkey: standalone, Sentinel and Cluster |
//! | `memcached`, `postgres`, `sqlite` | a provider and a version store for [`Split`] |
//! | `postgres-tls` | TLS for a PostgreSQL source that makes its own pool |
//! | `moka`, `mini-moka` | in-process providers |
//! | `json`, `postcard`, `msgpack`, `cbor`, `protobuf` | [codecs](codec) |
//! | `lz4`, `zlib`, `encryption` | codec wrappers |
//! | `tracing`, `metrics` | [hooks] |
//! | `uuid` | UUIDs as [keys](Key) |

mod backoff;
mod builder;
mod cache;
mod engine;
mod invalidation;
mod key;
mod lease;
mod loading;
mod observer;
mod outcome;
mod stats;
mod storage;
mod store_warnings;
mod target;
mod tasks;
mod time;

pub use builder::CacheBuilder;
pub use cache::{Cache, Entries, Entry, Ticket, ValueOrTicket};
pub use cascache_codecs as codec;
pub use cascache_core as core;
pub use cascache_core::{
    BoxError, Clock, Codec, Error, ErrorKind, Freshness, Hooks, LocalVersionStore, Split, Store,
    WriteOutcome, event,
};
pub use cascache_hooks as hooks;
#[cfg(feature = "memcached")]
pub use cascache_memcached as memcached;
#[cfg(any(feature = "moka", feature = "mini-moka"))]
pub use cascache_moka as moka;
#[cfg(feature = "quickcache")]
pub use cascache_quickcache as quickcache;
#[cfg(feature = "redis")]
pub use cascache_redis as redis;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub use cascache_sql as sql;
pub use engine::{as_of_now, bypass, refresh_probability, tracked, untracked};
pub use invalidation::PendingInvalidations;
pub use key::{AsKey, Key, KeyText, TupleKey};
pub use loading::{BatchLoader, IntoLoader, Loader, LoadingCache};
pub use outcome::{AfterWrite, BatchOutcome, Fetched, Lookup, Origin, Version};
pub use stats::Stats;
pub use storage::{ReadSeeding, WriteSeeding};
