//! Redis servers.

mod reply;
mod server;

pub use reply::Reply;
pub use server::Redis;
