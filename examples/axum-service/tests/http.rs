//! Runs the service and drives it over HTTP.

use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    sync::Barrier,
    thread,
    time::{Duration, Instant},
};

use cascache_servers::{Process, on_free_port};
use serde_json::{Value, json};
use sqlx::{ConnectOptions, sqlite::SqliteConnectOptions};
use tempfile::TempDir;
use tokio::runtime::Runtime;

struct Service {
    process: Process,
    port: u16,
    dir: TempDir,
}

impl Service {
    fn start() -> Self {
        let dir = TempDir::new().unwrap();
        let (port, process) = on_free_port(|port| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_axum-service"));
            command.arg(dir.path().join("users.db")).arg(port.to_string()).env("NO_COLOR", "1");
            Process::spawn(&mut command, &dir.path().join("log"))
                .ready_when(|process| process.log().contains("listening on 127.0.0.1"))
        });
        Self { process, port, dir }
    }

    /// The status, and the body if it is JSON.
    fn request(&self, line: &str, body: &str) -> (u16, Value) {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let headers = format!("content-type: application/json\r\ncontent-length: {}", body.len());
        stream.write_all(format!("{line} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        (status, serde_json::from_str(body).unwrap_or_default())
    }

    fn get(&self, path: &str) -> (u16, Value) {
        self.request(&format!("GET {path}"), "")
    }

    fn put(&self, id: i64, name: &str) {
        let body = json!({ "name": name }).to_string();
        self.followed(|| assert_eq!(self.request(&format!("PUT /users/{id}"), &body).0, 204));
    }

    /// Runs `write`, and waits for the follower's pass over it, which could cost a later load.
    fn followed(&self, write: impl FnOnce()) {
        let is_busy = |line: &&str| line.contains("\"followed\"") && !line.contains("keys=0");
        let passes = || self.process.log().lines().filter(is_busy).count();
        let (before, began) = (passes(), Instant::now());
        write();
        while passes() == before {
            assert!(began.elapsed() < Duration::from_secs(60), "the write was not followed");
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// How many times the cache has logged `event`.
    fn logged(&self, event: &str) -> usize {
        self.process.log().matches(&format!("event=\"{event}\"")).count()
    }
}

fn user(id: i64, name: &str) -> Value {
    json!({ "id": id, "name": name })
}

#[test]
fn a_user_is_loaded_once_and_again_after_an_update() {
    let service = Service::start();
    service.put(7, "Ada");
    assert_eq!(service.get("/users/7"), (200, user(7, "Ada")));
    assert_eq!(service.get("/users/007"), (200, user(7, "Ada")));
    assert_eq!((service.logged("load"), service.logged("hit")), (1, 1));

    service.put(7, "Grace");
    assert_eq!(service.get("/users/007"), (200, user(7, "Grace")));
    assert_eq!(service.logged("load"), 2);
}

#[test]
fn a_write_by_another_program_reaches_the_cache() {
    let service = Service::start();
    service.put(7, "Ada");
    service.get("/users/7");
    let update = async {
        let file = SqliteConnectOptions::new().filename(service.dir.path().join("users.db"));
        sqlx::query("UPDATE users SET name = 'Grace'").execute(&mut file.connect().await?).await
    };
    service.followed(|| _ = Runtime::new().unwrap().block_on(update).unwrap());
    assert_eq!(service.get("/users/7"), (200, user(7, "Grace")));
}

#[test]
fn absence_is_cached_until_the_user_is_created() {
    let service = Service::start();
    assert_eq!((service.get("/users/1").0, service.get("/users/1").0), (404, 404));
    assert_eq!(service.logged("load"), 1);
    service.put(1, "Ada");
    assert_eq!(service.get("/users/1").0, 200);
    assert_eq!(service.request("DELETE /users/1", "").0, 204);
    assert_eq!(service.get("/users/1").0, 404);
}

#[test]
fn each_of_fifty_concurrent_requests_for_a_missing_row_gets_a_404() {
    let (service, start) = (Service::start(), Barrier::new(50));
    let statuses = |path: &str| {
        let request = || {
            start.wait();
            service.get(path).0
        };
        thread::scope(|scope| [(); 50].map(|()| scope.spawn(request)).map(|it| it.join().unwrap()))
    };
    assert_eq!(statuses("/users/1/name"), [404; 50]);
    assert_eq!(statuses("/users/1"), [404; 50]);
    service.put(1, "Ada");
    assert_eq!(service.get("/users/1/name"), (200, json!("Ada")));
}

#[test]
fn a_list_loads_its_missing_users_together() {
    let service = Service::start();
    assert_eq!(service.get("/users"), (200, json!([])));
    for (id, name) in [(10, "Edsger"), (2, "Grace"), (1, "Ada")] {
        service.put(id, name);
    }
    let all = json!([user(1, "Ada"), user(2, "Grace"), user(10, "Edsger")]);
    assert_eq!(service.get("/users"), (200, all.clone()));
    assert_eq!(service.get("/users"), (200, all));
    assert_eq!(service.logged("load"), 1);

    service.put(2, "Barbara");
    assert_eq!(service.get("/users?after=1").1, json!([user(2, "Barbara"), user(10, "Edsger")]));
    assert_eq!(service.logged("load"), 2);
}

#[test]
fn bad_requests_are_refused() {
    let service = Service::start();
    assert_eq!(service.get("/users/ada").0, 400);
    assert_eq!(service.request("PUT /users/1", "{}").0, 422);
}
