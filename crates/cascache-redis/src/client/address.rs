//! Where a server listens.

use std::fmt;

use fred::types::config::Server;

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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

    pub(super) fn host(&self) -> &str {
        &self.host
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
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}
