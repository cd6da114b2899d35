//! A Redis that also listens for TLS.

use super::{Certificate, Redis};

/// A server with a certificate for 127.0.0.1.
#[derive(Debug)]
pub struct TlsRedis {
    /// The server, with its plain port.
    pub redis: Redis,
    certificate: Certificate,
}

impl TlsRedis {
    /// Makes the certificate and starts the server.
    pub fn start() -> Self {
        let certificate = Certificate::issue("IP:127.0.0.1");
        Self { redis: Redis::start_tls(&certificate), certificate }
    }

    /// `rediss://127.0.0.1:port`.
    pub fn url(&self) -> String {
        format!("rediss://127.0.0.1:{}", self.redis.public_port())
    }

    /// See [`Certificate::authority`].
    pub fn authority(&self) -> Vec<u8> {
        self.certificate.authority()
    }

    /// See [`Certificate::identity`].
    pub fn identity(&self) -> Vec<u8> {
        self.certificate.identity()
    }
}
