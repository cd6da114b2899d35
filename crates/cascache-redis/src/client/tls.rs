//! Whom to trust over TLS.

use std::{net::IpAddr, sync::Arc};

use cascache_core::{Error, ErrorKind};
use fred::{
    rustls::{
        ClientConfig, RootCertStore,
        crypto::{CryptoProvider, ring},
        pki_types::{CertificateDer, pem::PemObject},
    },
    rustls_native_certs::load_native_certs,
    types::config::{Config, Server, TlsConfig, TlsHostMapping},
};

/// Where the TLS set-up comes from.
#[derive(Clone, Default)]
pub(crate) enum Trust {
    #[default]
    System,
    Pem(Vec<u8>),
    Custom(TlsConfig),
}

impl Trust {
    pub(super) fn into_config(self) -> Result<TlsConfig, Error> {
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

/// Gives a server that was discovered by IP address the name that its certificate must carry.
pub(super) fn named(mut server: Server, config: &Config) -> Server {
    let hosts = config.server.hosts();
    if let (Some(tls), Ok(ip), Some(first)) =
        (&config.tls, server.host.parse::<IpAddr>(), hosts.first())
    {
        server.tls_server_name = match &tls.hostnames {
            TlsHostMapping::None => None,
            TlsHostMapping::DefaultHost => Some(first.host.clone()),
            TlsHostMapping::Custom(mapping) => mapping.map(&ip, &first.host).map(Into::into),
        };
    }
    server
}
