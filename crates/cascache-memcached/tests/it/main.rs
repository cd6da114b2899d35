//! The backend against real memcached servers.

mod cache;
mod config;
mod fences;
mod outages;
mod relay;
mod runtimes;
mod statics;
mod values;

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    time::Duration,
};

use cascache_core::{Bytes, Item};
use cascache_memcached::MemcachedBackend;
use cascache_servers::Memcached;
use cascache_testkit::{atomic_delete_suite, provider_suite, store_suite, version_store_suite};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

/// A backend whose deadline a busy machine cannot reach.
fn patient(addresses: impl IntoIterator<Item = String>) -> MemcachedBackend {
    MemcachedBackend::builder(addresses).timeout(MINUTE).build().unwrap()
}

/// Starts `N` servers and gives one part of a backend on them.
fn on<const N: usize, T>(part: fn(&MemcachedBackend) -> T) -> (T, [Memcached; N]) {
    let servers = [(); N].map(|()| Memcached::start());
    (part(&patient(servers.iter().map(Memcached::address))), servers)
}

fn item<'a>(key: &'a str, value: impl Into<Bytes>) -> Item<'a> {
    Item::new(key, value.into(), HOUR)
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("key{number}")).collect()
}

fn borrowed(keys: &[String]) -> Vec<&str> {
    keys.iter().map(String::as_str).collect()
}

/// The first line of the server's reply to `command`.
fn ask(server: &Memcached, command: &str) -> String {
    let mut stream = TcpStream::connect(server.address()).unwrap();
    stream.write_all(format!("{command}\r\n").as_bytes()).unwrap();
    BufReader::new(stream).lines().next().unwrap().unwrap()
}

/// The seconds that `key` has left, or -1 for ever.
fn remaining(server: &Memcached, key: &str) -> i64 {
    ask(server, &format!("mg {key} t")).strip_prefix("HD t").expect("no such key").parse().unwrap()
}

provider_suite!(on::<2, _>(MemcachedBackend::provider));
atomic_delete_suite!(on::<2, _>(MemcachedBackend::provider));
version_store_suite!(on::<2, _>(MemcachedBackend::version_store));
store_suite!(on::<1, _>(MemcachedBackend::store));
