//! An async cache with one promise: **once `invalidate(key)` returns, no replica serves the old
//! value again.** With PostgreSQL or SQLite, the database can do the invalidating for you.
//!
//! ```
//! use cascache::{Cache, Error};
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Error> {
//!     let names: Cache<String> = Cache::builder("name").in_memory(10_000)?;
//!     // The closure is the loader. Yours would run a query.
//!     let read = |row: &'static str| {
//!         names.get_or_load("42", async move || std::io::Result::Ok(row.to_owned()))
//!     };
//!
//!     assert_eq!(read("Ada").await?, "Ada"); // a miss, so the loader runs
//!     assert_eq!(read("Grace").await?, "Ada"); // a hit, so it does not
//!
//!     names.invalidate("42").await?; // call this after your write has committed
//!     assert_eq!(read("Grace").await?, "Grace");
//!     Ok(())
//! }
//! ```
//!
//! Make every async call inside a tokio runtime that has timers enabled.
//!
//! # Letting the database invalidate
//!
//! Say which rows a loader reads, and you need not call `invalidate` at all. A *strict* cache
//! reflects every transaction that committed before the read began, whoever wrote it. This example
//! needs the feature `sqlite`, and `postgres` works in the same way.
//!
//! ```
//! # #[cfg(feature = "sqlite")]
//! # #[tokio::main]
//! # async fn main() -> Result<(), cascache::BoxError> {
//! use cascache::{
//!     Cache,
//!     sql::{Reads, SqlSource, sqlx},
//! };
//!
//! # let dir = tempfile::tempdir()?;
//! # let url = format!("sqlite://{}?mode=rwc", dir.path().join("app.db").display());
//! let pool = sqlx::SqlitePool::connect(&url).await?;
//! let schema = "PRAGMA journal_mode = WAL;
//!               CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT);
//!               INSERT INTO users VALUES (42, 'Ada')";
//! sqlx::raw_sql(schema).execute(&pool).await?;
//!
//! let db = SqlSource::open(pool.clone()).await?.strict();
//! let reads = Reads::new().key("users", ["id"]);
//! let names: Cache<String> = Cache::builder("name").reads(&db, reads).await?.in_memory(10_000)?;
//! let query = || sqlx::query_scalar("SELECT name FROM users WHERE id = 42").fetch_one(&pool);
//!
//! assert_eq!(names.get_or_load("42", query).await?, "Ada");
//! sqlx::query("UPDATE users SET name = 'Grace' WHERE id = 42").execute(&pool).await?;
//! assert_eq!(names.get_or_load("42", query).await?, "Grace");
//! # Ok(())
//! # }
//! # #[cfg(not(feature = "sqlite"))]
//! # fn main() {}
//! ```
//!
//! # A map of the API
//!
//! | to | use |
//! | --- | --- |
//! | make a cache | [`Cache::builder`], and then the options of [`CacheBuilder`] |
//! | read a value, and load it on a miss | [`Cache::get_or_load`], or [`Cache::get_or_ticket`] to run the query yourself |
//! | read many keys at once | [`Cache::get_many_or_load`] |
//! | give the cache its loader once | [`Cache::with_loader`], which returns a [`LoadingCache`] |
//! | use numbers, UUIDs or tuples as keys | [`Cache::keyed`] and [`Key`] |
//! | invalidate after a write | [`Cache::invalidate`], [`Cache::invalidate_tag`], [`Cache::invalidate_after`] |
//! | let the database invalidate | [`CacheBuilder::reads`] and the `sql` module |
//! | let one request's strict reads share a query | [`as_of_now`] |
//! | build values from other cached values | [`CacheBuilder::derives_from`], [`tracked`], [`untracked`] |
//! | share a cache between processes | [`CacheBuilder::build`], with a store such as `redis::RedisStore` and a [codec] |
//! | skip the cache inside a transaction | [`bypass`] |
//! | find a forgotten invalidation | [`CacheBuilder::audit_hits`] |
//! | see what the cache does | [`Cache::stats`], [hooks] and [events](event) |
//! | write a backend | the traits in [`core`] |
//!
//! # Terms
//!
//! - A **loader** is your code that reads a value when the cache does not have it. One run of it is
//!   a **load**.
//! - A **store** holds a cache's entries outside the cache itself, as Redis does. Caches that have
//!   the same namespace on the same store are **replicas** of each other.
//! - A **fence** is a random token that belongs to one key or tag. The cache notes the fence before
//!   a load, and stores and serves the result only while that fence exists. Invalidating deletes
//!   the fence, so a slow load cannot bring an old value back. Fences are **shared** if they are in
//!   a server, and **local** if they are in this process.
//! - A **tag** names a group of entries that can be invalidated together.
//! - A value is **fresh** until its time to live (TTL) ends, and **aged** after that. Some options
//!   serve an aged value, but none serves a value that has been invalidated.
//! - An **absence** is a loader's answer that a key has no value. It can be cached too.
//! - A **source** is a database that invalidates the cache. A **pass** is one round in which the
//!   source reads its log of changes and invalidates the keys that it finds there.
//!
//! # Features
//!
//! | feature | adds |
//! | --- | --- |
//! | `quickcache` (default) | `in_memory`, `near_cache` and an in-process provider of storage |
//! | `postgres`, `sqlite` | the database as a source, and as storage for [`Split`] |
//! | `postgres-tls` | TLS for a PostgreSQL source that makes its own pool |
//! | `redis`, `redis-tls` | Redis and Valkey as a store: standalone, Sentinel and Cluster |
//! | `memcached` | memcached as storage for [`Split`] |
//! | `moka`, `mini-moka` | in-process providers of storage for [`Split`] |
//! | `json`, `postcard`, `msgpack`, `cbor`, `protobuf` | [codecs](codec) |
//! | `lz4`, `zlib`, `encryption` | wrappers that compress or encrypt a codec's output |
//! | `tracing`, `metrics` | [hooks] that report to those crates |
//! | `uuid` | UUIDs as [keys](Key) |

#![cfg_attr(docsrs, feature(doc_cfg))]

mod builder;
mod cache;
mod engine;
mod futures;
mod invalidation;
mod key;
mod lease;
mod loading;
mod many;
mod observer;
mod outcome;
mod stats;
mod storage;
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
