//! The ways to make a store.

use std::{fmt, ops::RangeInclusive, slice, sync::Arc, time::Duration};

use cascache_core::{BoxError, Error};
use fred::clients::{Client, Pool};

#[cfg(feature = "tls")]
use crate::client::{TlsOptions, Trust};
use crate::{
    Credentials, RedisStore,
    backend::Backend,
    client::{Parsed, Settings},
    credentials::Callback,
    leases::RedisLeases,
    prefix::Prefix,
    routing::Plan,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

/// What a timeout or a lease length may be.
const DURATIONS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(3600);

impl RedisStore {
    /// Connects with the default options. See [`builder`](Self::builder) for the URLs.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts on a store with options. A bad URL is reported when the builder connects.
    ///
    /// | deployment | URL |
    /// | --- | --- |
    /// | standalone | `redis://user:password@host:6379/0` |
    /// | Sentinel | `redis-sentinel://host:26379?sentinelServiceName=main&node=host2:26379` |
    /// | Cluster | `redis-cluster://host:6379?node=host2:6379` |
    /// | unix socket | `unix:///run/redis.sock?db=0&user=app&pass=secret` |
    ///
    /// `rediss` in place of `redis` turns on TLS, and needs the `tls` feature.
    pub fn builder(url: impl AsRef<str>) -> RedisStoreBuilder {
        RedisStoreBuilder::new(Parsed::url(url.as_ref()))
    }

    /// Connects through your own client, with the default options.
    /// See [`RedisStoreBuilder::from_client`].
    pub async fn from_client(client: Client) -> Result<Self, Error> {
        RedisStoreBuilder::from_client(client).connect().await
    }

    /// Connects through your own pool, with the default options.
    /// See [`RedisStoreBuilder::from_pool`].
    pub async fn from_pool(pool: Pool) -> Result<Self, Error> {
        RedisStoreBuilder::from_pool(pool).connect().await
    }
}

/// The options of a [`RedisStore`].
#[derive(Clone)]
#[must_use = "a builder does nothing until it connects"]
pub struct RedisStoreBuilder {
    source: Result<Parsed, Error>,
    timeout: Duration,
    leases: Option<Duration>,
    detect_rollbacks: bool,
    key_prefix: String,
    credentials: Option<Callback>,
    sentinel_credentials: Option<Callback>,
    #[cfg(feature = "tls")]
    tls: TlsOptions,
}

impl RedisStoreBuilder {
    fn new(source: Result<Parsed, Error>) -> Self {
        Self {
            source,
            timeout: DEFAULT_TIMEOUT,
            leases: None,
            detect_rollbacks: true,
            key_prefix: String::new(),
            credentials: None,
            sentinel_credentials: None,
            #[cfg(feature = "tls")]
            tls: TlsOptions::default(),
        }
    }

    /// Starts from your own client, which the store never closes or reconfigures.
    ///
    /// For a standalone server the store sends on the client's connection, so keep blocking
    /// commands, `SELECT` and subscriptions off it. It opens connections of its own, with the
    /// client's addresses, credentials and TLS set-up, for invalidations, leases and large
    /// values; when the client does not answer; on other runtimes than this one; and for Sentinel
    /// and Cluster, where fred's routing can return another key's reply or stay with a replaced
    /// primary.
    pub fn from_client(client: Client) -> Self {
        Self::new(Ok(Parsed::complete(Settings::of_clients(&client, slice::from_ref(&client)))))
    }

    /// Like [`from_client`](Self::from_client), for a pool. The store merges its calls, so it
    /// uses one of the pool's connections at a time.
    pub fn from_pool(pool: Pool) -> Self {
        Self::new(Ok(Parsed::complete(Settings::of_clients(pool.next(), pool.clients()))))
    }

    /// The deadline of each command, with its redirects, and of each attempt to connect: 1 ms to
    /// 1 hour, and 2 s by default.
    ///
    /// After a missed deadline, calls to that server fail at once until it answers again. Time in
    /// which the runtime was blocked is not held against the server.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Grants near caches leases of `length` (1 ms to 1 hour), so that their hits touch no
    /// network. Off by default.
    ///
    /// Every process that writes to a namespace needs the same length, whether or not it has a
    /// near cache. A replica that dies delays invalidations by up to one length, once.
    pub fn leases(self, length: Duration) -> Self {
        Self { leases: Some(length), ..self }
    }

    /// Whether entries from before a restart or a failover count as misses. On by default, which
    /// needs the `INFO` command.
    ///
    /// Turn it off only where `INFO` is forbidden, and then in every process. A server that comes
    /// back with older data **will serve invalidated values** until they expire.
    pub fn detect_rollbacks(self, detect: bool) -> Self {
        Self { detect_rollbacks: detect, ..self }
    }

    /// Puts `prefix`, of up to 256 bytes, before every key and channel, for an ACL that allows only
    /// keys like `team:*`. There is none by default.
    ///
    /// Stores with different prefixes share nothing and **do not invalidate each other**.
    pub fn key_prefix(self, prefix: impl Into<String>) -> Self {
        Self { key_prefix: prefix.into(), ..self }
    }

    /// Asks `fetch` for the login of each new connection, in place of the URL's password.
    ///
    /// It has the store's [`timeout`](Self::timeout). While Redis is unreachable it is asked
    /// several times a second, so cache a token that is costly to get. Its errors are passed on as
    /// they are, so keep secrets out of them.
    ///
    /// ```
    /// use cascache_redis::{Credentials, RedisStore};
    ///
    /// let builder = RedisStore::builder("redis://app@cache.internal").credentials(|| async {
    ///     let file = std::fs::read_to_string("/run/secrets/redis");
    ///     file.map(|text| Credentials::password(text.trim_end_matches(['\r', '\n'])))
    /// });
    /// ```
    pub fn credentials<F, E>(self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        Self { credentials: Some(Callback::new(fetch)), ..self }
    }

    /// Like [`credentials`](Self::credentials), for the sentinels' own login.
    pub fn sentinel_credentials<F, E>(self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        Self { sentinel_credentials: Some(Callback::new(fetch)), ..self }
    }

    /// Trusts these PEM certificates in place of the system's, for a `rediss` URL.
    #[cfg(feature = "tls")]
    pub fn tls_roots(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.tls.trust = Some(Trust::Pem(pem.into()));
        self
    }

    /// Uses your own TLS set-up for a `rediss` URL: a [`fred::rustls::ClientConfig`] with a client
    /// certificate, for instance.
    #[cfg(feature = "tls")]
    pub fn tls_config(mut self, config: impl Into<fred::types::config::TlsConfig>) -> Self {
        self.tls.trust = Some(Trust::Custom(config.into()));
        self
    }

    /// The name that every server's certificate must carry, whatever its address, as behind a
    /// tunnel. By default it is the host that is dialled, and a server that is reached by IP
    /// address may also present a host name from the URL.
    #[cfg(feature = "tls")]
    pub fn tls_server_name(mut self, name: impl Into<String>) -> Self {
        self.tls.server_name = Some(name.into());
        self
    }

    /// Connects, and fails if Redis is unreachable or cannot keep the guarantee.
    ///
    /// A server that forbids something else is accepted, since a process may only invalidate. Each
    /// cache on the store then raises a warning, and [`RedisStore::check`] names what is missing.
    pub async fn connect(self) -> Result<RedisStore, Error> {
        let store = self.connect_lazy()?;
        Box::pin(store.backend.lanes()?.router.ready()).await?;
        // Only for the warning that it leaves.
        let _ = store.check().await;
        Ok(store)
    }

    /// Checks only the URL and the options. The first call connects, so a service can start while
    /// Redis is down. A cache raises its warning once Redis has forbidden one of its calls.
    pub fn connect_lazy(self) -> Result<RedisStore, Error> {
        #[cfg(feature = "tls")]
        let mut settings = self.source?.finish(self.tls)?;
        #[cfg(not(feature = "tls"))]
        let mut settings = self.source?.finish()?;
        settings.credentials = self.credentials;
        settings.sentinel_credentials = self.sentinel_credentials;
        let prefix = Prefix::new(&self.key_prefix)?;
        let timeout = checked("timeout", self.timeout)?;
        let length = self.leases.map(|length| checked("lease length", length)).transpose()?;

        let database = settings.database();
        let plan = Plan::new(settings, timeout, prefix, self.detect_rollbacks);
        let backend = Arc::new(Backend::new(plan));
        let leases =
            length.map(|length| Arc::new(RedisLeases::new(Arc::clone(&backend), length, database)));
        Ok(RedisStore { backend, leases })
    }
}

fn checked(what: &str, duration: Duration) -> Result<Duration, Error> {
    if DURATIONS.contains(&duration) {
        return Ok(duration);
    }
    Err(Error::config(format!("the {what} is {duration:?}; it must be from 1 ms to 1 hour")))
}

impl fmt::Debug for RedisStoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStoreBuilder")
            .field("timeout", &self.timeout)
            .field("leases", &self.leases)
            .field("detect_rollbacks", &self.detect_rollbacks)
            .field("key_prefix", &self.key_prefix)
            .finish_non_exhaustive()
    }
}
