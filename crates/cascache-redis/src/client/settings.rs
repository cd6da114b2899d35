//! Which servers to talk to, and how to log in.

use std::{sync::OnceLock, time::Duration};

use fred::{
    clients::Client,
    interfaces::ClientLike,
    types::config::{Config, ServerConfig, TcpConfig},
};
use tokio::runtime::{self, Handle};

use super::{Address, Dialer};
use crate::credentials::Callback;

/// What a URL or a user's client says. It holds passwords, so it is not `Debug`.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(super) config: Config,
    pub(super) tcp: TcpConfig,
    pub(super) lent: Vec<Client>,
    /// The runtime that is taken to run the lent clients. Others cannot rely on it, so they dial.
    pub(super) lender: OnceLock<runtime::Id>,
    pub(crate) credentials: Option<Callback>,
    pub(crate) sentinel_credentials: Option<Callback>,
    #[cfg(feature = "tls")]
    pub(super) server_name: Option<String>,
}

/// How the servers are arranged.
pub(crate) enum Deployment {
    Standalone(Address),
    Sentinel { sentinels: Vec<Address>, service: String, dialer: Dialer },
    Cluster(Vec<Address>),
}

impl Settings {
    pub(super) fn new(config: Config) -> Self {
        Self {
            config,
            tcp: TcpConfig::default(),
            lent: Vec::new(),
            lender: OnceLock::new(),
            credentials: None,
            sentinel_credentials: None,
            #[cfg(feature = "tls")]
            server_name: None,
        }
    }

    /// The settings of `first`. Only a standalone server is reached through the clients
    /// themselves, since fred's own routing is unsafe.
    pub(crate) fn of_clients(first: &Client, all: &[Client]) -> Self {
        let config = first.client_config();
        let routes = config.server.is_clustered() || config.server.is_sentinel();
        let lent = if routes { Vec::new() } else { all.to_vec() };
        let lender = Handle::try_current().map(|here| here.id().into()).unwrap_or_default();
        Self { tcp: first.connection_config().tcp.clone(), lent, lender, ..Self::new(config) }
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
                own.credentials = self.sentinel_credentials.clone();
                let dialer = Dialer::new(own, timeout);
                Deployment::Sentinel { sentinels: hosts, service: service_name.clone(), dialer }
            }
            _ => Deployment::Standalone(hosts[0].clone()),
        };
        (deployment, Dialer::new(self, timeout))
    }
}
