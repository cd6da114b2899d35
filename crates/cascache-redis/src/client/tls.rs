//! Whom to trust over TLS, and under which name.

use std::{net::IpAddr, sync::Arc};

use cascache_core::{Error, ErrorKind};
use fred::{
    rustls::{
        ClientConfig, RootCertStore,
        crypto::{CryptoProvider, ring},
        pki_types::{CertificateDer, ServerName, pem::PemObject},
    },
    rustls_native_certs::load_native_certs,
    types::config::{Server, TlsConfig, TlsHostMapping},
};

use super::{Connection, Settings};

/// The builder's TLS options.
#[derive(Clone, Default)]
pub(crate) struct TlsOptions {
    pub(crate) trust: Option<Trust>,
    pub(crate) server_name: Option<String>,
}

impl TlsOptions {
    /// `from_url` says whether a URL asks for TLS. A user's client brings its own set-up.
    pub(super) fn apply(self, settings: &mut Settings, from_url: bool) -> Result<(), Error> {
        let unused = || Error::config("TLS options need a URL that starts with rediss");
        if from_url {
            settings.config.tls = Some(self.trust.unwrap_or_default().into_config()?);
        } else if self.trust.is_some() {
            return Err(unused());
        }
        if let Some(name) = &self.server_name {
            settings.config.tls.as_ref().ok_or_else(unused)?;
            ServerName::try_from(name.as_str()).map_err(|_| {
                Error::config(
                    "the TLS server name must be a host name or an IP address, with no port",
                )
            })?;
        }
        settings.server_name = self.server_name;
        Ok(())
    }
}

/// Where the TLS set-up comes from.
#[derive(Clone, Default)]
pub(crate) enum Trust {
    #[default]
    System,
    Pem(Vec<u8>),
    Custom(TlsConfig),
}

impl Trust {
    fn into_config(self) -> Result<TlsConfig, Error> {
        let certificates = match self {
            Self::Custom(config) => return Ok(config),
            Self::System => load_native_certs().certs,
            Self::Pem(pem) => CertificateDer::pem_slice_iter(&pem).flatten().collect(),
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        if roots.is_empty() {
            return Err(Error::config(
                "no root certificate was found: pass at least one, as PEM, to tls_roots()",
            ));
        }
        // fred's default leaves the provider to rustls, which panics when a build has two.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let provider = CryptoProvider::get_default()
            .cloned()
            .unwrap_or_else(|| Arc::new(ring::default_provider()));
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|cause| Error::with_source(ErrorKind::Config, "TLS is unusable", cause))?;
        Ok(builder.with_root_certificates(roots).with_no_client_auth().into())
    }
}

/// Opens a connection under the first of the server's possible names that its certificate carries.
pub(super) async fn open_by_any_name<F: Future<Output = Result<Connection, Error>>>(
    server: Server,
    settings: &Settings,
    open: impl Fn(Server) -> F,
) -> Result<Connection, Error> {
    let (name, others) = names(&server, settings);
    let under = |name: String| Server { tls_server_name: Some(name.into()), ..server.clone() };
    let mut opened = open(under(name)).await;
    for other in others {
        // fred keeps only the text of rustls's error.
        if opened.as_ref().is_err_and(|error| error.to_string().contains("NotValidForName")) {
            opened = open(under(other)).await;
        }
    }
    opened
}

/// The name to try first, and the others.
///
/// Hosted clusters announce IP addresses, and present the certificate of the name in the URL. The
/// user already trusts the holder of that one to say where the data is.
fn names(server: &Server, settings: &Settings) -> (String, Vec<String>) {
    let chosen = settings.server_name.as_deref().or(server.tls_server_name.as_deref());
    let (None, Some(tls), Ok(ip)) = (chosen, &settings.config.tls, server.host.parse::<IpAddr>())
    else {
        return (chosen.unwrap_or(&server.host).to_owned(), Vec::new());
    };
    let hosts = settings.config.server.hosts();
    let mut hosts: Vec<_> = hosts.iter().map(|named| named.host.to_string()).collect();
    hosts.dedup();
    let mapped = match (&tls.hostnames, hosts.first()) {
        (TlsHostMapping::DefaultHost, first) => first.cloned(),
        (TlsHostMapping::Custom(mapping), Some(first)) => mapping.map(&ip, first),
        _ => None,
    };
    hosts.retain(|host| host.parse::<IpAddr>().is_err());
    mapped.map_or((server.host.to_string(), hosts), |name| (name, Vec::new()))
}
