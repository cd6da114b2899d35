//! The servers start, restart and stop.

use std::net::{TcpListener, TcpStream};

use cascache_servers::{
    Memcached, PgBouncer, Postgres, PostgresPair, Redis, Replication, Reply, free_port,
};

fn listens(port: u16) -> bool {
    TcpStream::connect(("127.0.0.1", port)).is_ok()
}

#[test]
fn redis_restarts_from_its_last_snapshot() {
    let mut redis = Redis::start();
    redis.command(&["SET", "saved", "1"]);
    redis.command(&["SAVE"]);
    redis.command(&["SET", "unsaved", "2"]);
    redis.restart();
    let expected = Reply::Array(vec![Reply::Bytes(b"1".into()), Reply::Nil]);
    assert_eq!(redis.command(&["MGET", "saved", "unsaved"]), expected);
}

#[test]
fn dropping_a_frozen_server_stops_it_and_removes_its_files() {
    let mut redis = Redis::start();
    let (port, dir) = (redis.port(), redis.dir().to_owned());
    redis.freeze();
    drop(redis);
    assert!(!listens(port));
    assert!(!dir.exists());
}

#[test]
#[should_panic(expected = "exited before it was ready")]
fn another_listener_on_the_port_is_not_taken_for_the_server() {
    let port = free_port();
    let _other = TcpListener::bind(("127.0.0.1", port)).unwrap();
    Redis::start_with(&["--port", &port.to_string()]);
}

#[test]
fn memcached_comes_back_on_its_port() {
    let mut memcached = Memcached::start();
    memcached.kill();
    assert!(!listens(memcached.port()));
    memcached.restart();
    assert!(listens(memcached.port()));
}

#[test]
fn postgres_comes_back_on_its_port() {
    let mut postgres = Postgres::start();
    postgres.kill();
    assert!(!listens(postgres.port()));
    postgres.restart();
    assert!(listens(postgres.port()));
}

#[test]
fn a_standby_follows_across_a_switchover_and_loses_only_what_it_was_cut_off_from() {
    let mut pair = PostgresPair::start(Replication::Asynchronous);
    pair.primary.query("CREATE TABLE notes AS SELECT 'first' AS note");
    pair.switch_over();
    pair.cut_off();
    pair.primary.query("INSERT INTO notes VALUES ('second')");
    assert_eq!(pair.standby.query("TABLE notes"), "first");
    pair.reconnect();
    pair.catch_up();
    pair.cut_off();
    pair.primary.query("INSERT INTO notes VALUES ('lost')");
    assert_eq!(pair.fail_over().query("DELETE FROM notes RETURNING note"), "first\nsecond");
}

#[test]
fn pgbouncer_stops_when_it_is_dropped() {
    let pooler = PgBouncer::start(&Postgres::start());
    let port = pooler.port();
    assert!(listens(port));
    drop(pooler);
    assert!(!listens(port));
}
