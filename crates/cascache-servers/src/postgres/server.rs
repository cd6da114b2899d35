//! A PostgreSQL server.

use std::{
    fs,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};

use crate::{
    Exited, Process, Program,
    account::{unprivileged, unprivileged_dir},
    on_free_port,
};

const SETTINGS: [&str; 8] = [
    "listen_addresses=127.0.0.1",
    "unix_socket_directories=",
    "full_page_writes=off",
    "shared_buffers=32MB",
    "dynamic_shared_memory_type=mmap",
    "max_connections=200",
    "wal_keep_size=64MB",
    "wal_retrieve_retry_interval=100ms",
];

const PATIENCE: Duration = Duration::from_secs(120);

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
        run(tool("initdb", dir.path())
            .args(["-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C"])
            .args(["--no-sync", "--wal-segsize=1"]));
        // Unlike an argument, this leaves `set` able to turn it on.
        fs::write(dir.path().join("data/postgresql.auto.conf"), "fsync = off\n")
            .expect("cannot write the settings");
        Self::start_in(dir)
    }

    /// Copies this server, and starts the copy as a standby that streams from the port `upstream`.
    pub(super) fn start_standby(&self, upstream: u16) -> Self {
        let dir = unprivileged_dir("cascache-postgres-");
        run(tool("pg_basebackup", dir.path())
            .args(["-D", "data", "-d", &self.url(), "--checkpoint=fast"])
            .args(["--no-sync", "--no-manifest"]));
        follow(dir.path(), upstream);
        Self::start_in(dir)
    }

    fn start_in(dir: TempDir) -> Self {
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

    /// Runs `sql` as the superuser, and returns its rows as `psql` prints them, one to a line.
    pub fn query(&self, sql: &str) -> String {
        run(self.client("psql", "postgres").args(["-XAtq", "-c", sql]))
    }

    /// What `pg_dump` prints for `database`, without the random key that guards `psql` commands.
    pub fn dump(&self, database: &str, options: &[&str]) -> String {
        let dump = run(self.client("pg_dump", database).args(options));
        let is_guard =
            |line: &str| line.starts_with("\\restrict") || line.starts_with("\\unrestrict");
        dump.lines().filter(|line| !is_guard(line)).flat_map(|line| [line, "\n"]).collect()
    }

    /// Runs a [dump](Self::dump), or any other script, in `database`. It stops at the first error.
    pub fn restore(&self, database: &str, script: &str) {
        let file = NamedTempFile::new().expect("cannot create a temporary file");
        fs::write(&file, script).expect("cannot write the script");
        let input = file.reopen().expect("cannot read the script");
        run(self.client("psql", database).args(["-Xq", "-v", "ON_ERROR_STOP=1"]).stdin(input));
    }

    fn client(&self, name: &str, database: &str) -> Command {
        let mut command = tool(name, self.dir.path());
        command.args(["-d", &format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)]);
        command
    }

    /// Waits until the SQL expression `condition` is true.
    pub fn wait_until(&self, condition: &str) {
        let started = Instant::now();
        while self.query(&format!("SELECT {condition}")) != "t" {
            assert!(started.elapsed() < PATIENCE, "gave up on {condition}:\n{}", self.log());
            thread::sleep(Duration::from_millis(20));
        }
    }

    /// Offers TLS to new sessions, with this certificate and its key as PEM.
    pub fn offer_tls(&self, identity: &[u8]) {
        use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

        let (data, name) = (self.dir.path().join("data"), "identity.pem");
        let owner = fs::metadata(&data).expect("cannot find the data directory").uid();
        let file = data.join(name);
        fs::write(&file, identity)
            .and_then(|()| fs::set_permissions(&file, fs::Permissions::from_mode(0o600)))
            .and_then(|()| chown(&file, Some(owner), None))
            .expect("cannot write the certificate");
        self.set("ssl_cert_file", name);
        self.set("ssl_key_file", name);
        self.set("ssl", "on");
    }

    /// Changes a setting for good, and waits until new sessions have it. Spell `value` as `SHOW`
    /// does.
    pub fn set(&self, name: &str, value: &str) {
        self.query(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.query("SELECT pg_reload_conf()");
        self.wait_until(&format!("current_setting('{name}') = '{value}'"));
    }

    /// Ends the server as a crash would: with no checkpoint.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills one of the server's processes. The server ends every session, recovers from its log and
    /// goes on, without having been restarted.
    pub fn crash(&self) {
        const READY: &str = "database system is ready to accept";
        let starts = self.log().matches(READY).count();
        self.signal_log_writer(Signal::KILL);
        let started = Instant::now();
        while self.log().matches(READY).count() == starts {
            assert!(started.elapsed() < PATIENCE, "the server did not recover:\n{}", self.log());
            thread::sleep(Duration::from_millis(20));
        }
    }

    /// Suspends the process that writes the server's log in the background. The next
    /// [`crash`](Self::crash) then loses what was committed with `synchronous_commit` off.
    pub fn freeze_log_writer(&self) {
        self.signal_log_writer(Signal::STOP);
    }

    fn signal_log_writer(&self, signal: Signal) {
        let child = self.query("SELECT pid FROM pg_stat_activity WHERE backend_type = 'walwriter'");
        let child = child.parse().ok().and_then(Pid::from_raw).expect("the server has no writer");
        kill_process(child, signal).expect("cannot signal the server's writer");
    }

    /// The CPU time that all of the server's processes have used since it started. It needs Linux.
    pub fn cpu_time(&self) -> Duration {
        self.process.cpu_time()
    }

    /// Ends the server once its standbys have all of its log.
    pub(super) fn shut_down(&mut self) {
        self.process.end_with(Signal::INT);
    }

    /// Makes this standby a primary.
    pub(super) fn promote(&self) {
        let promoted = self.query(&format!("SELECT pg_promote(true, {})", PATIENCE.as_secs()));
        assert_eq!(promoted, "t", "the standby was not promoted:\n{}", self.log());
    }

    /// Restarts the server as a read-only standby that has no primary.
    pub fn restart_as_standby(&mut self) {
        mark_standby(self.dir.path());
        self.restart();
    }

    /// Restarts the server as a standby that streams from the port `upstream`.
    pub(super) fn restart_following(&mut self, upstream: u16) {
        follow(self.dir.path(), upstream);
        self.restart();
    }

    /// Ends the server if it runs, and recovers its data on the same port.
    pub fn restart(&mut self) {
        self.kill();
        self.process =
            launch(self.dir.path(), self.port).unwrap_or_else(|exited| panic!("{exited}"));
    }
}

fn mark_standby(dir: &Path) {
    fs::write(dir.join("data/standby.signal"), "").expect("cannot mark a standby");
}

fn follow(dir: &Path, upstream: u16) {
    let file = dir.join("data/postgresql.auto.conf");
    let settings = fs::read_to_string(&file).expect("cannot read the settings");
    let source = format!("primary_conninfo = 'host=127.0.0.1 port={upstream} user=postgres'\n");
    fs::write(file, settings + &source).expect("cannot write the settings");
    mark_standby(dir);
}

/// A program of the same release as the server.
fn tool(name: &str, dir: &Path) -> Command {
    let postgres = fs::canonicalize(Program::Postgres.require()).expect("postgres is gone");
    unprivileged(&postgres.with_file_name(name), dir)
}

/// Runs `command` to its end, and returns what it printed.
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim_end().to_owned()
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
