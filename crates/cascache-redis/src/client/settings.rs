//! Which servers to talk to, and how to log in.

use std::{sync::Arc, time::Duration};

use fred::{
    clients::Client,
    interfaces::ClientLike,
    types::{
        RespVersion,
        config::{Config, ConnectionConfig, PerformanceConfig, ServerConfig, TcpConfig},
    },
};

use super::{Address, Connection};

/// How many pushes may wait for a subscriber before it is told that it missed some.
const PUSH_BACKLOG: usize = 1024;

/// What a URL or a user's client says. It holds passwords, so it is not `Debug`.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(super) config: Config,
    tcp: TcpConfig,
    lent: Vec<Client>,
}

/// How the servers are arranged.
pub(crate) enum Deployment {
    Standalone(Address),
    Sentinel { sentinels: Vec<Address>, service: String, dialer: Dialer },
    Cluster(Vec<Address>),
}

/// Opens connections.
#[derive(Clone)]
pub(crate) struct Dialer {
    settings: Arc<Settings>,
    timeout: Duration,
}

impl Settings {
    pub(super) fn new(config: Config) -> Self {
        Self { config, tcp: TcpConfig::default(), lent: Vec::new() }
    }

    /// The settings of `first`. Only a standalone server is reached through the clients
    /// themselves, since fred's own routing is unsafe.
    pub(crate) fn of_clients(first: &Client, all: &[Client]) -> Self {
        let config = first.client_config();
        let routes = config.server.is_clustered() || config.server.is_sentinel();
        let lent = if routes { Vec::new() } else { all.to_vec() };
        Self { config, tcp: first.connection_config().tcp.clone(), lent }
    }

    pub(crate) fn database(&self) -> u8 {
        self.config.database.unwrap_or(0)
    }

    /// The servers, and a dialer for those that hold data.
    pub(crate) fn deployment(self, timeout: Duration) -> (Deployment, Dialer) {
        let hosts: Vec<_> = self.config.server.hosts().iter().map(Address::of).collect();
        let deployment = match &self.config.server {
            ServerConfig::Clustered { .. } => Deployment::Cluster(hosts),
            ServerConfig::Sentinel { service_name, username, password, .. } => {
                let mut own = self.clone();
                own.config.username = username.clone();
                own.config.password = password.clone();
                own.config.database = None;
                let dialer = Dialer { settings: Arc::new(own), timeout };
                Deployment::Sentinel { sentinels: hosts, service: service_name.clone(), dialer }
            }
            _ => Deployment::Standalone(hosts[0].clone()),
        };
        (deployment, Dialer { settings: Arc::new(self), timeout })
    }
}

impl Dialer {
    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// A connection of our own.
    pub(crate) fn dial(&self, address: &Address) -> Connection {
        self.dial_with(address, None)
    }

    /// The socket of one of the user's clients, if one is connected.
    pub(crate) fn borrow(&self, address: &Address) -> Option<Connection> {
        let client = self.settings.lent.iter().find(|client| client.is_connected())?;
        Some(Connection::borrow(client.clone(), address.clone(), self.timeout))
    }

    pub(super) fn dial_for_pushes(&self, address: &Address) -> Connection {
        let roomy =
            PerformanceConfig { broadcast_channel_capacity: PUSH_BACKLOG, ..Default::default() };
        self.dial_with(address, Some(roomy))
    }

    fn dial_with(&self, address: &Address, performance: Option<PerformanceConfig>) -> Connection {
        let Settings { config, tcp, .. } = &*self.settings;
        let mut own = Config { fail_fast: true, version: RespVersion::RESP2, ..config.clone() };
        if config.server.is_clustered() || config.server.is_sentinel() {
            let server = address.server();
            #[cfg(feature = "tls")]
            let server = super::tls::named(server, config);
            own.server = ServerConfig::Centralized { server };
        }
        let connection = ConnectionConfig {
            // Our own deadline comes first, and says more.
            connection_timeout: self.timeout * 2,
            internal_command_timeout: self.timeout * 2,
            max_command_attempts: 1,
            tcp: TcpConfig { nodelay: tcp.nodelay.or(Some(true)), ..tcp.clone() },
            ..ConnectionConfig::default()
        };
        let client = Client::new(own, performance, Some(connection), None);
        Connection::open(client, address.clone(), self.timeout)
    }
}
