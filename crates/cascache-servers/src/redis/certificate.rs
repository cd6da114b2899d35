//! Certificates for servers that listen for TLS.

use std::{fs, path::Path, process::Command, sync::Arc};

use tempfile::TempDir;

/// A certificate from an authority of its own. It needs `openssl`.
#[derive(Clone, Debug)]
pub struct Certificate(Arc<TempDir>);

impl Certificate {
    /// Issues one for `subject`, such as `IP:127.0.0.1` or `DNS:localhost`.
    pub fn issue(subject: &str) -> Self {
        let dir = TempDir::with_prefix("cascache-tls-").expect("cannot create a directory");
        request(dir.path(), "ca", "");
        let signed = format!(
            "-CA ca.pem -CAkey ca.key -addext subjectAltName={subject} \
             -addext basicConstraints=critical,CA:FALSE"
        );
        request(dir.path(), "server", &signed);
        Self(Arc::new(dir))
    }

    /// The authority's certificate, as PEM.
    pub fn authority(&self) -> Vec<u8> {
        self.read("ca.pem")
    }

    /// The certificate and its key, as PEM, for a client to present.
    pub fn identity(&self) -> Vec<u8> {
        [self.read("server.pem"), self.read("server.key")].concat()
    }

    /// The settings of a server that presents it, to clients and to its peers.
    pub(super) fn config(&self) -> String {
        let at = self.0.path().display();
        format!(
            "tls-auth-clients no\ntls-replication yes\ntls-cluster yes\n\
             tls-ca-cert-file \"{at}/ca.pem\"\ntls-cert-file \"{at}/server.pem\"\n\
             tls-key-file \"{at}/server.key\"\n"
        )
    }

    fn read(&self, file: &str) -> Vec<u8> {
        fs::read(self.0.path().join(file)).expect("cannot read the certificate")
    }
}

fn request(dir: &Path, name: &str, extra: &str) {
    let args = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
         -subj /CN={name} -keyout {name}.key -out {name}.pem {extra}"
    );
    let run = Command::new("openssl").current_dir(dir).args(args.split_whitespace()).output();
    let output = run.expect("cannot run openssl: install version 3 or later");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
