//! PgBouncer in transaction mode.

use std::{fs, path::Path};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{
    Postgres, Process, Program,
    account::{unprivileged, unprivileged_dir},
    on_free_port,
};

const CONFIG: &str = "pgbouncer.ini";

/// A running PgBouncer in transaction mode. It hands out three server connections in turn, so a
/// client seldom gets the same one twice running.
#[derive(Debug)]
pub struct PgBouncer {
    process: Process,
    port: u16,
    role: String,
    dir: TempDir,
}

impl PgBouncer {
    /// Starts a pooler that logs every client in to `server` as the superuser.
    pub fn start(server: &Postgres) -> Self {
        Self::start_as(server, "postgres")
    }

    /// Starts a pooler that logs every client in to `server` as `role`.
    pub fn start_as(server: &Postgres, role: &str) -> Self {
        let dir = unprivileged_dir("cascache-pgbouncer-");
        let (port, process) = on_free_port(|port| {
            configure(dir.path(), port, server, role);
            let mut command = unprivileged(&Program::PgBouncer.require(), dir.path());
            Process::spawn(command.arg(CONFIG), &dir.path().join("log"))
                .ready_when(|process| process.log().contains("process up"))
        });
        Self { process, port, role: role.to_owned(), dir }
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL of the database `postgres` behind it.
    pub fn url(&self) -> String {
        format!("postgres://{}@127.0.0.1:{}/postgres", self.role, self.port)
    }

    /// Tells it to use `server` from now on. Clients stay connected, and it moves them shortly.
    pub fn point_at(&mut self, server: &Postgres) {
        configure(self.dir.path(), self.port, server, &self.role);
        self.process.signal(Signal::HUP);
    }
}

fn configure(dir: &Path, port: u16, server: &Postgres, role: &str) {
    let upstream = server.port();
    let config = format!(
        "[databases]\n\
         postgres = host=127.0.0.1 port={upstream} user={role}\n\
         [pgbouncer]\n\
         listen_addr = 127.0.0.1\n\
         listen_port = {port}\n\
         unix_socket_dir =\n\
         auth_type = any\n\
         pool_mode = transaction\n\
         default_pool_size = 3\n\
         server_round_robin = 1\n\
         server_login_retry = 0.1\n\
         ignore_startup_parameters = extra_float_digits\n"
    );
    fs::write(dir.join(CONFIG), config).expect("cannot write PgBouncer's settings");
}
