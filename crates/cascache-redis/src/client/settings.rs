//! Which servers to talk to, and how to log in.

use std::sync::OnceLock;

use fred::{
    clients::Client,
    interfaces::ClientLike,
    types::config::{Config, TcpConfig},
};
use tokio::runtime::{self, Handle};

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
}
