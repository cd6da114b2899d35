//! A PostgreSQL server.

use std::{fs, path::Path};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{
    Exited, Process, Program,
    account::{unprivileged, unprivileged_dir},
    on_free_port,
};

const SETTINGS: [&str; 7] = [
    "listen_addresses=127.0.0.1",
    "unix_socket_directories=",
    "fsync=off",
    "full_page_writes=off",
    "shared_buffers=32MB",
    "dynamic_shared_memory_type=mmap",
    "max_connections=200",
];

/// A running PostgreSQL with a cluster of its own. It trusts every loopback connection.
#[derive(Debug)]
pub struct Postgres {
    process: Process,
    port: u16,
    dir: TempDir,
}

impl Postgres {
    /// Creates a cluster and starts it. With `fsync` off, it survives a crash of the server but
    /// not of the machine.
    pub fn start() -> Self {
        let dir = unprivileged_dir("cascache-postgres-");
        let postgres = fs::canonicalize(Program::Postgres.require()).expect("postgres is gone");
        let output = unprivileged(&postgres.with_file_name("initdb"), dir.path())
            .args(["-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C"])
            .args(["--no-sync", "--wal-segsize=1"])
            .output()
            .expect("cannot run initdb");
        assert!(output.status.success(), "initdb: {}", String::from_utf8_lossy(&output.stderr));
        let (port, process) = on_free_port(|port| launch(dir.path(), port));
        Self { process, port, dir }
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL of the database `postgres`, as its superuser.
    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    /// What the server has logged since it last started.
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Ends the server as a crash would: with no checkpoint.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Restarts the server as a read-only standby that has no primary.
    pub fn restart_as_standby(&mut self) {
        fs::write(self.dir.path().join("data/standby.signal"), "").expect("cannot mark a standby");
        self.restart();
    }

    /// Ends the server if it runs, and recovers its data on the same port.
    pub fn restart(&mut self) {
        self.kill();
        self.process =
            launch(self.dir.path(), self.port).unwrap_or_else(|exited| panic!("{exited}"));
    }
}

fn launch(dir: &Path, port: u16) -> Result<Process, Exited> {
    let mut command = unprivileged(&Program::Postgres.require(), dir);
    command.args(["-D", "data", "-p", &port.to_string()]);
    command.args(SETTINGS.iter().flat_map(|setting| ["-c", setting]));
    // Unlike SIGKILL, SIGQUIT also ends the server's children and frees its shared memory.
    Process::spawn(&mut command, &dir.join("log"))
        .stopped_by(Signal::QUIT)
        .ready_when(|process| process.log().contains("database system is ready to accept"))
}
