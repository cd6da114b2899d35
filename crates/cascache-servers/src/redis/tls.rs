//! A Redis that also listens for TLS.

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;

use super::Redis;
use crate::free_port;

/// A server with a certificate for 127.0.0.1 from an authority of its own. It needs `openssl`.
#[derive(Debug)]
pub struct TlsRedis {
    /// The server, with its plain port.
    pub redis: Redis,
    port: u16,
    dir: TempDir,
}

impl TlsRedis {
    /// Makes the certificates and starts the server.
    pub fn start() -> Self {
        let dir = TempDir::with_prefix("cascache-tls-").expect("cannot create a directory");
        certificate(dir.path(), "ca", "");
        certificate(
            dir.path(),
            "server",
            "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 \
             -addext basicConstraints=critical,CA:FALSE",
        );
        let (port, at) = (free_port(), dir.path().display());
        let config = format!(
            "tls-port {port}\ntls-auth-clients no\ntls-ca-cert-file \"{at}/ca.pem\"\n\
             tls-cert-file \"{at}/server.pem\"\ntls-key-file \"{at}/server.key\"\n"
        );
        Self { redis: Redis::start_configured(&config, &[]), port, dir }
    }

    /// `rediss://127.0.0.1:port`.
    pub fn url(&self) -> String {
        format!("rediss://127.0.0.1:{}", self.port)
    }

    /// The authority's certificate, as PEM.
    pub fn authority(&self) -> Vec<u8> {
        self.read("ca.pem")
    }

    /// A certificate from the authority and its key, as PEM, for a client to present.
    pub fn identity(&self) -> Vec<u8> {
        [self.read("server.pem"), self.read("server.key")].concat()
    }

    fn read(&self, file: &str) -> Vec<u8> {
        fs::read(self.dir.path().join(file)).expect("cannot read the certificate")
    }
}

fn certificate(dir: &Path, name: &str, extra: &str) {
    let args = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
         -subj /CN={name} -keyout {name}.key -out {name}.pem {extra}"
    );
    let run = Command::new("openssl").current_dir(dir).args(args.split_whitespace()).output();
    let output = run.expect("cannot run openssl: install version 3 or later");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
