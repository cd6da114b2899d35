//! Mocks of servers that speak Redis's protocol, made of real servers and a rule.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    io::{BufReader, Write},
    net::TcpStream,
    sync::Arc,
    thread,
};

use super::{
    Redis,
    reply::{Reply, read, request},
};
use crate::listener::Listener;

/// Answers each command as its rule says.
#[derive(Debug)]
pub struct Relay(Listener);

impl Relay {
    /// Passes commands on to `redis`. `edit` gets each command's name, and may change its reply.
    pub fn editing(
        redis: &Redis,
        edit: impl Fn(&str, Reply) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let port = redis.port();
        Self::start(move |words| edit(&name(words), forward(port, words)))
    }

    /// Spreads keys over `shards`. It splits `MGET`, `DEL` and `UNLINK`, and sends a script to the
    /// shard of its first key. The first shard answers the commands in `keyless`, and others that
    /// name no key are refused.
    pub fn sharding(shards: &[Redis], keyless: &'static [&'static str]) -> Self {
        let ports: Vec<_> = shards.iter().map(Redis::port).collect();
        Self::start(move |words| {
            let shard = |key: &[u8]| {
                let mut hasher = DefaultHasher::new();
                key.hash(&mut hasher);
                ports[hasher.finish() as usize % ports.len()]
            };
            match name(words).as_str() {
                "GET" | "GETRANGE" | "SET" | "PEXPIRE" => forward(shard(&words[1]), words),
                "EVAL" | "EVALSHA" if words[2] != b"0" => forward(shard(&words[3]), words),
                "MGET" => {
                    let get = |key: &Vec<u8>| forward(shard(key), &[b"GET".to_vec(), key.clone()]);
                    Reply::Array(words[1..].iter().map(get).collect())
                }
                "DEL" | "UNLINK" => {
                    let mut parts = BTreeMap::new();
                    for key in &words[1..] {
                        parts.entry(shard(key)).or_insert(vec![words[0].clone()]).push(key.clone());
                    }
                    let count = |(port, part): (_, Vec<_>)| match forward(port, &part) {
                        Reply::Integer(count) => count,
                        _ => 0,
                    };
                    Reply::Integer(parts.into_iter().map(count).sum())
                }
                name if keyless.contains(&name) => forward(ports[0], words),
                _ => Reply::Error("ERR unknown command".into()),
            }
        })
    }

    /// `redis://127.0.0.1:port`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.0.port())
    }

    fn start(rule: impl Fn(&[Vec<u8>]) -> Reply + Send + Sync + 'static) -> Self {
        let rule = Arc::new(rule);
        Self(Listener::start(move |client| {
            let rule = Arc::clone(&rule);
            thread::spawn(move || serve(&client, &*rule));
        }))
    }
}

fn serve(mut client: &TcpStream, rule: &impl Fn(&[Vec<u8>]) -> Reply) {
    let _ = client.set_nodelay(true);
    let mut commands = BufReader::new(client);
    while let Ok(Reply::Array(words)) = read(&mut commands) {
        let bytes = |word| match word {
            Reply::Bytes(bytes) => bytes,
            other => other.text().into_bytes(),
        };
        let words: Vec<_> = words.into_iter().map(bytes).collect();
        if client.write_all(&rule(&words).encode()).is_err() {
            return;
        }
    }
}

fn name(words: &[Vec<u8>]) -> String {
    String::from_utf8_lossy(&words[0]).to_uppercase()
}

fn forward(port: u16, words: &[Vec<u8>]) -> Reply {
    request(port, &[words]).unwrap_or_else(|error| Reply::Error(format!("ERR {error}")))
}
