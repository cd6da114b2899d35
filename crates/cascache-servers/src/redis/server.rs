//! One Redis server.

use std::{collections::BTreeMap, fs, io, path::Path, process::Command};

use tempfile::TempDir;

use super::{
    Certificate,
    reply::{Reply, request},
    wait::until,
};
use crate::{Exited, Process, Program, free_port, on_free_port};

const CONFIG: &str = "redis.conf";

/// A running Redis.
#[derive(Debug)]
pub struct Redis {
    process: Process,
    port: u16,
    tls_port: Option<u16>,
    args: Vec<String>,
    dir: TempDir,
}

impl Redis {
    /// Starts a server that saves nothing unless it is told to.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts a server with extra arguments, such as `["--maxmemory", "8mb"]`.
    pub fn start_with(args: &[&str]) -> Self {
        Self::start_configured("", args, None)
    }

    /// Starts a server that also listens for TLS, on its [public port](Self::public_port).
    pub fn start_tls(certificate: &Certificate) -> Self {
        Self::start_configured("", &[], Some(certificate))
    }

    /// Starts a server from the text of a configuration file, which it may rewrite.
    pub(super) fn start_configured(config: &str, args: &[&str], tls: Option<&Certificate>) -> Self {
        let config = tls.map(Certificate::config).unwrap_or_default() + config;
        let args: Vec<String> = args.iter().map(ToString::to_string).collect();
        let dir = TempDir::with_prefix("cascache-redis-").expect("cannot create a directory");
        fs::write(dir.path().join(CONFIG), config).expect("cannot write the configuration");
        let (port, (tls_port, process)) = on_free_port(|port| {
            let tls_port = tls.map(|_| free_port());
            launch(dir.path(), port, tls_port, &args).map(|process| (tls_port, process))
        });
        Self { process, port, tls_port, args, dir }
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The port that it announces to its peers and their clients: the one for TLS, if it has one.
    pub fn public_port(&self) -> u16 {
        self.tls_port.unwrap_or(self.port)
    }

    /// The scheme of a URL for its public port.
    pub(super) fn public_scheme(&self) -> &'static str {
        if self.tls_port.is_some() { "rediss" } else { "redis" }
    }

    /// `redis://127.0.0.1:port`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Where it keeps its snapshot and its log.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Runs one command on a new connection.
    ///
    /// # Panics
    /// If the server cannot be reached or answers with an error.
    pub fn command(&self, words: &[&str]) -> Reply {
        match self.try_command(words) {
            Ok(Reply::Error(message)) => panic!("Redis refused {words:?}: {message}"),
            Ok(reply) => reply,
            Err(error) => panic!("Redis did not answer {words:?}: {error}"),
        }
    }

    /// Runs one command, which may hold any bytes, and leaves failure to the caller.
    pub fn try_command(&self, words: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        request(self.port, &[words])
    }

    /// One field of `INFO`, such as `role`.
    pub fn info(&self, field: &str) -> Option<String> {
        let info = self.command(&["INFO"]).text();
        info.lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned()))
    }

    /// How often each command has run since the last call, by lower-case name, and those within
    /// scripts too. `INFO` and `CONFIG` are left out.
    pub fn take_command_counts(&self) -> BTreeMap<String, u64> {
        // Sent together, so that no command runs between the two and goes uncounted.
        let stats = request(self.port, &[&["INFO", "commandstats"], &["CONFIG", "RESETSTAT"]]);
        let stats = stats.expect("Redis did not answer INFO").text();
        let count = |line: &str| {
            let (name, rest) = line.strip_prefix("cmdstat_")?.split_once(":calls=")?;
            let counted = name != "info" && !name.starts_with("config");
            counted.then_some((name.to_owned(), rest.split(',').next()?.parse().ok()?))
        };
        stats.lines().filter_map(count).collect()
    }

    /// Makes this server a replica of `primary`, and waits until it has a copy.
    pub fn replicate(&self, primary: &Self) {
        self.command(&["REPLICAOF", "127.0.0.1", &primary.public_port().to_string()]);
        self.await_copy();
    }

    pub(super) fn await_copy(&self) {
        until("a replica has its copy", || {
            self.info("master_link_status").as_deref() == Some("up")
        });
    }

    /// Ends the server with no chance to save.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Ends the server if it runs, and starts it on the same port from what it last saved.
    pub fn restart(&mut self) {
        self.kill();
        self.process = launch(self.dir(), self.port, self.tls_port, &self.args)
            .unwrap_or_else(|exited| panic!("{exited}"));
    }

    /// Suspends the server. Its connections stay open and go unanswered.
    pub fn freeze(&mut self) {
        self.process.freeze();
    }

    /// Resumes the server.
    pub fn thaw(&mut self) {
        self.process.thaw();
    }
}

fn launch(
    dir: &Path,
    port: u16,
    tls_port: Option<u16>,
    args: &[String],
) -> Result<Process, Exited> {
    let mut command = Command::new(Program::Redis.require());
    command.current_dir(dir).arg(dir.join(CONFIG)).args([
        "--bind",
        "127.0.0.1",
        "--port",
        &port.to_string(),
    ]);
    if let Some(tls_port) = tls_port {
        command.args(["--tls-port", &tls_port.to_string()]);
    }
    let is_sentinel = args.iter().any(|arg| arg == "--sentinel");
    if !is_sentinel {
        command.args(["--save", "", "--appendonly", "no", "--repl-diskless-sync-delay", "0"]);
    }
    command.args(args);
    let ready = if is_sentinel { "+monitor" } else { "Ready to accept connections" };
    Process::spawn(&mut command, &dir.join("log"))
        .ready_when(|process| process.log().contains(ready))
}
