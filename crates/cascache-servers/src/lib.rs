//! Real servers for tests and benchmarks.
//!
//! Each listens on a free loopback port, keeps its files in a temporary directory, and is stopped
//! when its value is dropped. Calls block, and panic on failure: a test never skips because its
//! server is missing.

mod account;
mod listener;
mod memcached;
mod port;
mod postgres;
mod process;
mod program;
mod proxy;
mod redis;

pub use memcached::Memcached;
pub use port::{free_port, on_free_port};
pub use postgres::{PgBouncer, Postgres, PostgresPair, Replication};
pub use process::{Exited, Process};
pub use program::Program;
pub use proxy::{Flow, Proxy};
pub use redis::{Certificate, Redis, RedisCluster, RedisSentinel, Relay, Reply, TlsRedis};
