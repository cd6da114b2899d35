//! Setting up.

use std::{sync::Arc, time::Duration};

use cascache_core::{Error, Split};

use crate::{MemcachedProvider, MemcachedVersionStore, server::Server, servers::Servers};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_CONNECTIONS: usize = 16;
const MAX_CONNECTIONS: usize = 65_535;

/// Pooled connections to a fixed set of memcached servers. Clones share the pools.
///
/// It connects on first use, and again after any failure. Calls need a tokio runtime, and each
/// may come from a different one.
#[derive(Clone, Debug)]
pub struct MemcachedBackend {
    servers: Arc<Servers>,
}

impl MemcachedBackend {
    /// A backend on these `host:port` addresses, with the default options.
    pub fn new(addresses: impl IntoIterator<Item = impl Into<String>>) -> Result<Self, Error> {
        Self::builder(addresses).build()
    }

    /// Starts setting up a backend on these `host:port` addresses.
    pub fn builder(
        addresses: impl IntoIterator<Item = impl Into<String>>,
    ) -> MemcachedBackendBuilder {
        let addresses = addresses.into_iter().enumerate();
        MemcachedBackendBuilder {
            addresses: addresses.map(|(index, address)| checked(index, address.into())).collect(),
            timeout: DEFAULT_TIMEOUT,
            connections: DEFAULT_CONNECTIONS,
        }
    }

    /// A store with both values and fences in memcached.
    pub fn store(&self) -> Split<MemcachedProvider, MemcachedVersionStore> {
        Split::new(self.provider(), self.version_store())
    }

    /// The half that holds values, to pair with another shared version store.
    pub fn provider(&self) -> MemcachedProvider {
        MemcachedProvider::new(Arc::clone(&self.servers))
    }

    /// The half that holds fences, to pair with any provider.
    pub fn version_store(&self) -> MemcachedVersionStore {
        MemcachedVersionStore::new(Arc::clone(&self.servers))
    }
}

/// The options of a [`MemcachedBackend`].
#[derive(Clone, Debug)]
#[must_use]
pub struct MemcachedBackendBuilder {
    addresses: Result<Vec<String>, Error>,
    timeout: Duration,
    connections: usize,
}

impl MemcachedBackendBuilder {
    /// The deadline of one batch, waiting for a connection included. The default is 1 second.
    ///
    /// A call goes to each server in batches of up to 256 keys and 4 MiB of written values.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The most connections to each server that carry values. The default is 16.
    ///
    /// Fences and deletes use these and one more, so that large values cannot hold them up.
    pub fn max_connections(self, connections: usize) -> Self {
        Self { connections, ..self }
    }

    /// Checks the options. It does not connect.
    pub fn build(self) -> Result<MemcachedBackend, Error> {
        let mut addresses = self.addresses?;
        addresses.sort_unstable();
        if addresses.is_empty() {
            return Err(Error::config("no memcached address: pass one like \"127.0.0.1:11211\""));
        }
        if let Some([twice, _]) = addresses.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(Error::config(format!("memcached {twice} is listed twice: list it once")));
        }
        if self.timeout.is_zero() {
            return Err(Error::config("the memcached timeout is zero: pass a positive duration"));
        }
        if !(1..=MAX_CONNECTIONS).contains(&self.connections) {
            return Err(Error::config(format!(
                "max_connections is {}: pass 1 to {MAX_CONNECTIONS}",
                self.connections
            )));
        }
        let server = |address| Server::new(address, self.connections, self.timeout);
        let servers = Servers::new(addresses.into_iter().map(server).collect());
        Ok(MemcachedBackend { servers: Arc::new(servers) })
    }
}

/// A bad address is named by its position, since it may be a URL with a password.
fn checked(index: usize, address: String) -> Result<String, Error> {
    let is_name = |host: &str| {
        !host.is_empty() && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
    };
    let is_named = address
        .rsplit_once(':')
        .is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok());
    if is_named || address.parse::<std::net::SocketAddr>().is_ok() {
        return Ok(address);
    }
    Err(Error::config(format!(
        "memcached address {} is not host:port: write it like \"127.0.0.1:11211\", with no scheme \
         or password",
        index + 1
    )))
}
