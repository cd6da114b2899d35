//! Reads the URL of a unix socket.

use cascache_core::Error;
use fred::types::config::{Config, ServerConfig};
use url::Url;

use super::parts::{ESCAPE, bad, database, decoded, login, parameters};

pub(super) const SCHEMES: [&str; 3] = ["unix", "redis+unix", "valkey+unix"];

/// A URL with a user needs a host too, so `localhost` is allowed, and means nothing.
pub(super) fn config(url: &Url) -> Result<Config, Error> {
    if !matches!(url.host_str(), None | Some("" | "localhost")) || url.port().is_some() {
        return Err(bad(&format!(
            "a socket has no host; write three slashes, like unix:///run/redis.sock, and {ESCAPE}"
        )));
    }
    let path = decoded(url.path())?.filter(|path| path.starts_with('/'));
    let path = path.ok_or_else(|| bad("it needs a path, like unix:///run/redis.sock"))?;
    let (mut username, mut password) = login(url)?;
    let mut selected = None;
    for (name, value) in parameters(url)? {
        match &*name {
            "db" => selected = database(&value)?,
            "user" => username = Some(value),
            "pass" => password = Some(value),
            _ => return Err(bad("it has an unknown parameter. A socket takes db, user and pass")),
        }
    }
    Ok(Config {
        server: socket(path)?,
        database: selected,
        username,
        password,
        ..Config::default()
    })
}

#[cfg(unix)]
fn socket(path: String) -> Result<ServerConfig, Error> {
    Ok(ServerConfig::new_unix_socket(path))
}

#[cfg(not(unix))]
fn socket(_: String) -> Result<ServerConfig, Error> {
    Err(bad("this system has no unix sockets; write it like redis://host:6379"))
}
