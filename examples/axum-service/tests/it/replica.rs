//! One process of the blog.

use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    time::Duration,
};

use cascache_servers::{Postgres, Process, on_free_port};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) struct Replica {
    pub(crate) process: Process,
    port: u16,
    _dir: TempDir,
}

impl Replica {
    /// It audits every hit.
    pub(crate) fn start(database: &Postgres) -> Self {
        Self::with(&[&database.url(), "1.0"])
    }

    pub(crate) fn with(arguments: &[&str]) -> Self {
        let dir = TempDir::new().unwrap();
        let (port, process) = on_free_port(|port| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_axum-service"));
            command.arg(port.to_string()).args(arguments).env("NO_COLOR", "1");
            // As Ctrl-C would, so that it stops a database of its own.
            Process::spawn(&mut command, &dir.path().join("log"))
                .stopped_by(rustix::process::Signal::INT)
                .ready_when(|process| process.log().contains("listening on 127.0.0.1"))
        });
        Self { process, port, _dir: dir }
    }

    /// The status, and the body if it is JSON.
    pub(crate) fn send(&self, line: &str, body: &Value) -> (u16, Value) {
        let (mut stream, body) =
            (TcpStream::connect(("127.0.0.1", self.port)).unwrap(), body.to_string());
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let headers = format!("content-type: application/json\r\ncontent-length: {}", body.len());
        stream.write_all(format!("{line} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        (status, serde_json::from_str(body).unwrap_or_default())
    }

    pub(crate) fn get(&self, path: &str) -> (u16, Value) {
        self.send(&format!("GET {path}"), &Value::Null)
    }

    /// One counter of one cache.
    pub(crate) fn count(&self, cache: &str, counter: &str) -> u64 {
        self.get("/stats").1[cache][counter].as_u64().unwrap()
    }
}
