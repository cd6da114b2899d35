//! The baselines on Redis: fred and redis-rs, with no fences.

use anyhow::{Result, anyhow};
use bytes::Bytes;
use cascache::{
    Codec,
    codec::Json,
    core::{CodecContext, Fence},
};
use fred::{
    prelude::{Builder, Client, ClientLike, Config, Expiration, KeysInterface},
    types::{Key, Value as Reply},
};
use futures_util::future::{BoxFuture, try_join_all};
use redis::{
    AsyncCommands, AsyncConnectionConfig, IntoConnectionInfo, aio::MultiplexedConnection,
    io::tcp::TcpSettings,
};

use crate::product::{Catalogue, TTL, Value};

/// Products in Redis, under the codec and the connection settings that cascache uses.
#[derive(Debug)]
pub struct Plain {
    client: Client,
    prefix: String,
}

impl Plain {
    /// Opens one connection. fred pipelines the commands of concurrent callers on it.
    pub fn connect<'a>(url: &'a str, namespace: &'a str) -> BoxFuture<'a, Result<Self>> {
        // Boxed, so that fred's router is compiled once and not in every program.
        Box::pin(async move {
            let client = Builder::from_config(Config::from_url(url)?)
                .with_connection_config(|connection| {
                    connection.tcp.nodelay = Some(true);
                    connection.max_command_attempts = 1;
                })
                .build()?;
            client.init().await?;
            Ok(Self { client, prefix: format!("{namespace}:") })
        })
    }

    /// `GET` and decode.
    pub async fn get(&self, key: &str) -> Result<Option<Value>> {
        decode_reply(&self.client.get(self.key(key)).await?)
    }

    /// `MGET` and decode.
    pub async fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Value>>> {
        let keys: Vec<_> = keys.iter().map(|key| self.key(key)).collect();
        let replies: Reply = self.client.mget(keys).await?;
        replies.into_array().iter().map(decode_reply).collect()
    }

    /// Encode and `SET` with the TTL.
    pub async fn set(&self, key: &str, value: &Value) -> Result<()> {
        let (bytes, ttl) = (Bytes::from(encode(value)?), Expiration::PX(TTL.as_millis() as i64));
        Ok(self.client.set(self.key(key), bytes, Some(ttl), None, false).await?)
    }

    /// `DEL`.
    pub async fn delete(&self, key: &str) -> Result<()> {
        Ok(self.client.del(self.key(key)).await?)
    }

    /// Stores every product.
    pub async fn fill(&self, catalogue: &Catalogue) -> Result<()> {
        for (keys, values) in catalogue.keys.chunks(1000).zip(catalogue.values.chunks(1000)) {
            let writes = keys.iter().zip(values).map(|(key, value)| self.set(key, value));
            try_join_all(writes).await?;
        }
        Ok(())
    }

    fn key(&self, key: &str) -> Key {
        Bytes::from([self.prefix.as_str(), key].concat()).into()
    }
}

/// Reads what a [`Plain`] has stored, through redis-rs.
#[derive(Debug)]
pub struct RedisRs {
    connection: MultiplexedConnection,
    prefix: String,
}

impl RedisRs {
    /// Opens one multiplexed connection. Like [`Plain`]'s, its commands have no deadline.
    pub async fn connect(url: &str, namespace: &str) -> Result<Self> {
        let tcp = TcpSettings::default().set_nodelay(true);
        let client = redis::Client::open(url.into_connection_info()?.set_tcp_settings(tcp))?;
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let connection = client.get_multiplexed_async_connection_with_config(&config).await?;
        Ok(Self { connection, prefix: format!("{namespace}:") })
    }

    /// `GET` and decode.
    pub async fn get(&self, key: &str) -> Result<Option<Value>> {
        let key = [self.prefix.as_str(), key].concat();
        let reply: Option<Vec<u8>> = self.connection.clone().get(key).await?;
        reply.as_deref().map(decode).transpose()
    }
}

/// A product as JSON.
pub fn encode(value: &Value) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(256);
    Json.encode(value, context(), &mut bytes).map_err(|error| anyhow!(error))?;
    Ok(bytes)
}

/// A product from JSON.
pub fn decode(bytes: &[u8]) -> Result<Value> {
    Json.decode(bytes, context()).map_err(|error| anyhow!(error))
}

fn decode_reply(reply: &Reply) -> Result<Option<Value>> {
    reply.as_bytes().map(decode).transpose()
}

/// JSON ignores its context.
fn context() -> CodecContext<'static> {
    CodecContext::new("", Fence::from_bytes([0; Fence::LEN]))
}
