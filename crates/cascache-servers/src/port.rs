//! Choosing ports.

use std::{
    hash::{BuildHasher, RandomState},
    net::{Ipv4Addr, TcpListener},
    ops::Range,
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering},
    },
};

use crate::Exited;

/// Below the ports that the kernel hands to outgoing connections, so that none of those takes a
/// stopped server's port before it restarts.
const PORTS: Range<u16> = 12_000..22_000;

const ATTEMPTS: usize = 8;

/// A loopback port that was free a moment ago. Successive calls give different ones.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> =
        LazyLock::new(|| AtomicU16::new(RandomState::new().hash_one(()) as u16));
    PORTS
        .map(|_| PORTS.start + NEXT.fetch_add(1, Ordering::Relaxed) % (PORTS.end - PORTS.start))
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .expect("no loopback port is free")
}

/// Calls `launch` with a free port, and again with another if the server exits, as it does when
/// some other process took the port first.
pub fn on_free_port<T>(mut launch: impl FnMut(u16) -> Result<T, Exited>) -> (u16, T) {
    let mut attempt = 1;
    loop {
        let port = free_port();
        match launch(port) {
            Ok(server) => return (port, server),
            Err(exited) if attempt == ATTEMPTS => panic!("{exited}"),
            Err(_) => attempt += 1,
        }
    }
}
