//! Redis servers.

mod cluster;
mod reply;
mod sentinel;
mod server;
mod tls;
mod wait;

pub use cluster::RedisCluster;
pub use reply::Reply;
pub use sentinel::RedisSentinel;
pub use server::Redis;
pub use tls::TlsRedis;
