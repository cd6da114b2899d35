//! Opens connections.

use std::{sync::Arc, time::Duration};

use cascache_core::Error;
use fred::{
    clients::Client,
    interfaces::ClientLike,
    types::{
        RespVersion,
        config::{Config, ConnectionConfig, PerformanceConfig, Server, ServerConfig, TcpConfig},
    },
};
use tokio::runtime::Handle;

use super::{Address, Connection, Settings};

/// How many pushes may wait for a subscriber before it is told that it missed some.
const PUSH_BACKLOG: usize = 1024;

#[derive(Clone)]
pub(crate) struct Dialer {
    settings: Arc<Settings>,
    timeout: Duration,
}

impl Dialer {
    pub(crate) fn new(settings: Settings, timeout: Duration) -> Self {
        Self { settings: Arc::new(settings), timeout }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// A connection of our own.
    pub(crate) async fn dial(&self, address: &Address) -> Result<Connection, Error> {
        self.dial_with(address, None).await
    }

    /// The socket of one of the user's clients, if one is connected to `address` and answers.
    pub(crate) async fn borrow(&self, address: &Address) -> Option<Connection> {
        let Settings { lent, lender, .. } = &*self.settings;
        let client = lent.iter().find(|client| client.is_connected())?;
        let here = Handle::current().id();
        if *lender.get_or_init(|| here) != here || self.named(address).is_none() {
            return None;
        }
        Connection::borrow(client.clone(), address.clone(), self.timeout).greet().await.ok()
    }

    pub(super) async fn dial_for_pushes(&self, address: &Address) -> Result<Connection, Error> {
        let roomy =
            PerformanceConfig { broadcast_channel_capacity: PUSH_BACKLOG, ..Default::default() };
        self.dial_with(address, Some(roomy)).await
    }

    async fn dial_with(
        &self,
        address: &Address,
        performance: Option<PerformanceConfig>,
    ) -> Result<Connection, Error> {
        address.check()?;
        let config = self.config().await?;
        let open = |server| self.open(address, server, config.clone(), performance.clone()).greet();
        let server = self.named(address).unwrap_or_else(|| address.server());
        #[cfg(feature = "tls")]
        return super::tls::open_by_any_name(server, &self.settings, open).await;
        #[cfg(not(feature = "tls"))]
        open(server).await
    }

    /// The server at `address`, if the URL or the user's client names it.
    fn named(&self, address: &Address) -> Option<Server> {
        let hosts = self.settings.config.server.hosts();
        hosts.into_iter().find(|server| Address::of(server) == *address)
    }

    /// The user's configuration, with the login that holds now.
    async fn config(&self) -> Result<Config, Error> {
        let mut config =
            Config { fail_fast: true, version: RespVersion::RESP2, ..self.settings.config.clone() };
        if let Some(callback) = &self.settings.credentials {
            let credentials = callback.ask(self.timeout).await?;
            config.username = credentials.username.or(config.username);
            config.password = Some(credentials.password);
        }
        Ok(config)
    }

    fn open(
        &self,
        address: &Address,
        server: Server,
        mut config: Config,
        performance: Option<PerformanceConfig>,
    ) -> Connection {
        if !address.is_path() {
            config.server = ServerConfig::Centralized { server };
        }
        let tcp = &self.settings.tcp;
        let connection = ConnectionConfig {
            // No timeouts: fred's would take a blocked runtime for a silent server.
            connection_timeout: Duration::ZERO,
            internal_command_timeout: Duration::ZERO,
            max_command_attempts: 1,
            tcp: TcpConfig { nodelay: tcp.nodelay.or(Some(true)), ..tcp.clone() },
            ..ConnectionConfig::default()
        };
        let client = Client::new(config, performance, Some(connection), None);
        Connection::open(client, address.clone(), self.timeout)
    }
}
