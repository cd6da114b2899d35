//! Where a server listens.

use std::fmt;

use cascache_core::Error;
use fred::types::config::Server;

/// A host and a port, or the path of a unix socket and port 0.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Address {
    host: String,
    port: u16,
}

impl Address {
    pub(crate) fn new(host: &str, port: u16) -> Self {
        Self { host: host.trim_matches(['[', ']']).to_owned(), port }
    }

    /// Reads `host:port`. An IPv6 host may come with or without brackets.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self::new(host, port.parse().ok()?))
    }

    /// A cluster node that does not know its own name leaves the host out, and means the host on
    /// which it was reached.
    pub(crate) fn or_host_of(self, origin: &Self) -> Self {
        if self.host.is_empty() { Self::new(&origin.host, self.port) } else { self }
    }

    pub(crate) fn host(&self) -> &str {
        &self.host
    }

    pub(crate) fn with_host(&self, host: &str) -> Self {
        Self::new(host, self.port)
    }

    pub(super) fn is_path(&self) -> bool {
        self.port == 0
    }

    /// Refuses what a cluster announces for a node that has no endpoint of the preferred type.
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.host != "?" {
            return Ok(());
        }
        Err(Error::config(format!(
            "the Redis cluster announces no host for its node on port {}: set \
             cluster-announce-hostname there, or cluster-preferred-endpoint-type ip on every node",
            self.port
        )))
    }

    pub(super) fn of(server: &Server) -> Self {
        Self::new(&server.host, server.port)
    }

    pub(super) fn server(&self) -> Server {
        Server::new(self.host.as_str(), self.port)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            _ if self.is_path() => f.write_str(&self.host),
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}
