//! A memcached server.

use std::{fs, path::Path};

use tempfile::TempDir;

use crate::{
    Exited, Process, Program,
    account::{unprivileged, unprivileged_dir},
    on_free_port,
};

/// A running memcached.
#[derive(Debug)]
pub struct Memcached {
    process: Process,
    port: u16,
    args: Vec<String>,
    dir: TempDir,
}

impl Memcached {
    /// Starts a server with 256 MiB of room.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts a server with extra command-line arguments, which override the defaults.
    pub fn start_with(args: &[&str]) -> Self {
        let args: Vec<String> = args.iter().map(ToString::to_string).collect();
        let dir = unprivileged_dir("cascache-memcached-");
        let (port, process) = on_free_port(|port| launch(dir.path(), port, &args));
        Self { process, port, args, dir }
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// `127.0.0.1:port`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Ends the server.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Ends the server if it runs, and starts an empty one on the same port.
    pub fn restart(&mut self) {
        self.kill();
        self.process = launch(self.dir.path(), self.port, &self.args)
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

fn launch(dir: &Path, port: u16, args: &[String]) -> Result<Process, Exited> {
    // memcached writes this file once it is listening.
    let pid_file = dir.join("pid");
    let _ = fs::remove_file(&pid_file);
    let mut command = unprivileged(&Program::Memcached.require(), dir);
    command.args(["-l", "127.0.0.1", "-p", &port.to_string(), "-U", "0", "-t", "2", "-m", "256"]);
    command.arg("-P").arg(&pid_file).args(args);
    Process::spawn(&mut command, &dir.join("log")).ready_when(|_| pid_file.exists())
}
