//! Redis servers.

mod certificate;
mod cluster;
mod relay;
mod reply;
mod sentinel;
mod server;
mod tls;
mod wait;

pub use certificate::Certificate;
pub use cluster::RedisCluster;
pub use relay::Relay;
pub use reply::Reply;
pub use sentinel::RedisSentinel;
pub use server::Redis;
pub use tls::TlsRedis;
