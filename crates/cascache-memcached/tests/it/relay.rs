//! A loopback relay in front of a test's own server, which can hold back one request.

use std::{io, sync::Arc};

use cascache_servers::Memcached;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::oneshot,
};

#[derive(Default)]
struct State {
    trap: Option<(&'static [u8], oneshot::Sender<Held>)>,
    round_trips: usize,
    connections: usize,
}

pub(crate) struct Relay {
    pub(crate) address: String,
    state: Arc<Mutex<State>>,
}

/// A request that has left the client and not reached the server.
pub(crate) struct Held(oneshot::Sender<()>);

impl Held {
    pub(crate) fn release(self) {
        self.0.send(()).unwrap();
    }
}

impl Relay {
    pub(crate) async fn to(server: &Memcached) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::<Mutex<State>>::default();
        let (upstream, shared) = (server.address(), Arc::clone(&state));
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                shared.lock().connections += 1;
                tokio::spawn(carry(client, upstream.clone(), Arc::clone(&shared)));
            }
        });
        Self { address, state }
    }

    /// Holds the next request that starts with `command`.
    pub(crate) fn hold(&self, command: &'static str) -> oneshot::Receiver<Held> {
        let (sender, receiver) = oneshot::channel();
        self.state.lock().trap = Some((command.as_bytes(), sender));
        receiver
    }

    pub(crate) fn round_trips(&self) -> usize {
        self.state.lock().round_trips
    }

    pub(crate) fn connections(&self) -> usize {
        self.state.lock().connections
    }
}

async fn carry(client: TcpStream, upstream: String, state: Arc<Mutex<State>>) -> io::Result<()> {
    let (mut from_client, mut to_client) = client.into_split();
    let (mut from_server, mut to_server) = TcpStream::connect(upstream).await?.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut from_server, &mut to_client).await });
    loop {
        let mut request = Vec::new();
        while !request.ends_with(b"\r\nmn\r\n") {
            if from_client.read_buf(&mut request).await? == 0 {
                return Ok(());
            }
        }
        state.lock().round_trips += 1;
        let trap = state.lock().trap.take_if(|(command, _)| request.starts_with(command));
        if let Some((_, caught)) = trap {
            let (release, released) = oneshot::channel();
            let _ = caught.send(Held(release));
            released.await.map_err(io::Error::other)?;
        }
        to_server.write_all(&request).await?;
    }
}
