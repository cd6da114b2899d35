//! A slow link on loopback.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    sync::mpsc::sync_channel,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

/// The most reads that are held back on one connection. It then stops reading.
const HELD: usize = 4096;

/// Starts a relay to the loopback port `upstream`, and returns its URL. It lasts until the program
/// ends.
///
/// Each reply is held for `delay` from its own arrival, so replies overlap as they do on a wire.
pub fn start(upstream: u16, delay: Duration) -> Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let url = format!("redis://{}", listener.local_addr()?);
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            // A failure closes the client's socket, which is how the case learns of it.
            thread::spawn(move || join(&client, upstream, delay));
        }
    });
    Ok(url)
}

fn join(client: &TcpStream, upstream: u16, delay: Duration) -> io::Result<()> {
    let server = &TcpStream::connect((Ipv4Addr::LOCALHOST, upstream))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (hold, held) = sync_channel::<(Instant, Vec<u8>)>(HELD);
    thread::scope(|scope| {
        scope.spawn(|| {
            drain(client, |bytes| { server }.write_all(bytes).is_ok());
            server.shutdown(Shutdown::Both)
        });
        scope.spawn(move || {
            drain(server, |bytes| hold.send((Instant::now() + delay, bytes.to_vec())).is_ok());
        });
        let delivered = held.into_iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            { client }.write_all(&bytes)
        });
        client.shutdown(Shutdown::Both).and(delivered)
    })
}

/// Hands `pass` what arrives, until it refuses or the socket closes.
fn drain(mut socket: &TcpStream, mut pass: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; 64 * 1024];
    while let Ok(len @ 1..) = socket.read(&mut buffer)
        && pass(&buffer[..len])
    {}
}
