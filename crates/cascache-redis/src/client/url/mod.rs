//! Reads a URL in fred's syntax.
//!
//! fred's own parser accepts any scheme, sends `rediss://` in the clear when TLS is not compiled
//! in, and quotes the URL in its errors. A misplaced password can be in any part of a bad URL, so
//! no error here quotes any.

mod parts;
mod unix;

use cascache_core::Error;
use fred::types::config::{Config, ServerConfig};
use url::Url;

use self::parts::{ESCAPE, bad, database, login, parameters};
use super::{Address, Settings};

const SCHEMES: &str =
    "its scheme must be redis or rediss, alone or with -cluster or -sentinel, or else unix";

/// A URL's settings, still without their TLS set-up.
#[derive(Clone)]
pub(crate) struct Parsed {
    settings: Settings,
    tls: bool,
}

#[derive(Default)]
struct Query {
    nodes: Vec<Address>,
    service: Option<String>,
    username: Option<String>,
    password: Option<String>,
}

impl Parsed {
    pub(crate) fn url(text: &str) -> Result<Self, Error> {
        let url = Url::parse(text).map_err(|cause| {
            bad(&format!("{cause}; write it like redis://user:password@host:6379/0, and {ESCAPE}"))
        })?;
        if url.fragment().is_some() {
            return Err(bad(&format!("it has a # part; {ESCAPE}")));
        }
        let (mut config, tls) = match unix::SCHEMES.contains(&url.scheme()) {
            true => (unix::config(&url)?, false),
            false => tcp_config(&url)?,
        };
        // fred logs in only when it has a password. An ACL user with `nopass` accepts any.
        if config.username.is_some() {
            config.password.get_or_insert_default();
        }
        Ok(Self { settings: Settings::new(config), tls })
    }

    /// Settings that bring their own TLS set-up, or none.
    pub(crate) fn complete(settings: Settings) -> Self {
        Self { settings, tls: false }
    }

    #[cfg(feature = "tls")]
    pub(crate) fn finish(mut self, tls: super::TlsOptions) -> Result<Settings, Error> {
        tls.apply(&mut self.settings, self.tls)?;
        Ok(self.settings)
    }

    #[cfg(not(feature = "tls"))]
    pub(crate) fn finish(self) -> Result<Settings, Error> {
        if self.tls {
            return Err(Error::config(
                "the Redis URL asks for TLS: enable the `redis-tls` feature of cascache, or `tls` \
                 of cascache-redis",
            ));
        }
        Ok(self.settings)
    }
}

/// The configuration, and whether the URL asks for TLS.
fn tcp_config(url: &Url) -> Result<(Config, bool), Error> {
    let (base, arrangement) = url.scheme().split_once('-').unwrap_or((url.scheme(), ""));
    let tls = match base {
        "redis" | "valkey" => false,
        "rediss" | "valkeys" => true,
        _ => return Err(bad(SCHEMES)),
    };
    let database = database(url.path().trim_start_matches('/'))?;
    if arrangement == "cluster" && database.is_some() {
        return Err(bad("a cluster has only database 0"));
    }
    let ((username, password), server) = (login(url)?, servers(url, arrangement)?);
    Ok((Config { server, database, username, password, ..Config::default() }, tls))
}

fn servers(url: &Url, arrangement: &str) -> Result<ServerConfig, Error> {
    let host = url.host_str().filter(|host| !host.is_empty());
    let host = host.ok_or_else(|| bad("it names no host; write it like redis://host:6379"))?;
    let default_port = if arrangement == "sentinel" { 26379 } else { 6379 };
    let first = Address::new(host, url.port().unwrap_or(default_port));
    let Query { nodes, service, username, password } = query(url, arrangement)?;
    let hosts = [&first].into_iter().chain(&nodes).map(Address::server).collect();
    match arrangement {
        "" => Ok(ServerConfig::Centralized { server: first.server() }),
        "cluster" => Ok(ServerConfig::Clustered { hosts, policy: Default::default() }),
        "sentinel" => {
            let service_name =
                service.ok_or_else(|| bad("name the primary with ?sentinelServiceName=..."))?;
            Ok(ServerConfig::Sentinel { hosts, service_name, username, password })
        }
        _ => Err(bad(SCHEMES)),
    }
}

fn query(url: &Url, arrangement: &str) -> Result<Query, Error> {
    let mut query = Query::default();
    for (name, value) in parameters(url)? {
        match (arrangement, &*name) {
            ("cluster" | "sentinel", "node") => {
                let node = Address::parse(&value).filter(|node| !node.host().is_empty());
                query.nodes.push(node.ok_or_else(|| bad("each node must be host:port"))?);
            }
            ("sentinel", "sentinelServiceName") => query.service = Some(value),
            ("sentinel", "sentinelUsername") => query.username = Some(value),
            ("sentinel", "sentinelPassword") => query.password = Some(value),
            _ => {
                return Err(bad(&format!(
                    "it has an unknown parameter. redis-cluster takes node; redis-sentinel takes \
                     node, sentinelServiceName, sentinelUsername and sentinelPassword; {ESCAPE}"
                )));
            }
        }
    }
    Ok(query)
}
