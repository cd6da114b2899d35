//! A TCP proxy that cuts, stalls and loses traffic.

use std::{
    io::{Read, Write},
    net::{Ipv4Addr, Shutdown, TcpStream},
    sync::{Arc, Condvar, Mutex, MutexGuard, Weak},
    thread,
};

use crate::listener::Listener;

/// The most request bytes that are kept for [`Proxy::take_requests`].
const RECORDED: usize = 4 * 1024 * 1024;

/// What a [`Proxy`] does with traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flow {
    /// Passes it on.
    #[default]
    Open,
    /// Holds it, and delivers it once the flow changes.
    Stalled,
    /// Delivers requests and loses replies.
    DropReplies,
    /// Loses everything, and closes nothing.
    Blackhole,
    /// Closes every connection, and each new one at once.
    Closed,
}

/// Stands between clients and one loopback port.
///
/// A connection that has lost bytes in one direction stays silent in that direction for good.
#[derive(Debug)]
pub struct Proxy {
    listener: Listener,
    shared: Arc<Shared>,
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    upstream: u16,
    flow: Flow,
    /// How many bytes a connection may carry in one direction before it is held.
    allowance: Option<usize>,
    holding: bool,
    sockets: Vec<Weak<TcpStream>>,
    requests: Vec<u8>,
}

impl Proxy {
    /// Starts a proxy for the server at `upstream` on 127.0.0.1.
    pub fn start(upstream: u16) -> Self {
        let shared = Arc::<Shared>::default();
        shared.state().upstream = upstream;
        let own = Arc::clone(&shared);
        let listener = Listener::start(move |client| {
            let upstream = own.state().upstream;
            if let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, upstream)) {
                own.join(Arc::new(client), Arc::new(server));
            }
        });
        Self { listener, shared }
    }

    /// Sends new connections to another port. A `static` is never dropped, so it can hold a proxy
    /// but not a server: each test starts its own, and points the proxy at it.
    pub fn point_at(&self, upstream: u16) {
        self.shared.state().upstream = upstream;
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.listener.port()
    }

    /// `redis://127.0.0.1:port`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port())
    }

    /// Changes what happens to traffic from now on.
    pub fn set(&self, flow: Flow) {
        self.shared.state().flow = flow;
        if flow == Flow::Closed {
            self.cut();
        }
        self.shared.changed.notify_all();
    }

    /// Holds each connection once it has carried `bytes` in one direction, as a slow link would,
    /// and lets the others pass. `None` ends that.
    pub fn hold_after(&self, bytes: Option<usize>) {
        let mut state = self.shared.state();
        (state.allowance, state.holding) = (bytes, false);
        self.shared.changed.notify_all();
    }

    /// Whether [`hold_after`](Self::hold_after) has caught a connection.
    pub fn is_holding(&self) -> bool {
        self.shared.state().holding
    }

    /// Closes the connections that are open now.
    pub fn cut(&self) {
        for socket in self.shared.state().sockets.drain(..).filter_map(|socket| socket.upgrade()) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// The first 4 MiB that clients have sent to the server since the last call.
    pub fn take_requests(&self) -> Vec<u8> {
        std::mem::take(&mut self.shared.state().requests)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(Flow::Closed);
        self.hold_after(None);
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the proxy has not panicked")
    }

    fn join(self: &Arc<Self>, client: Arc<TcpStream>, server: Arc<TcpStream>) {
        let mut state = self.state();
        if state.flow == Flow::Closed {
            return;
        }
        state.sockets.retain(|socket| socket.strong_count() > 0);
        for (from, to, requests) in [(&client, &server, true), (&server, &client, false)] {
            let _ = to.set_nodelay(true);
            state.sockets.push(Arc::downgrade(from));
            let (shared, from, to) = (Arc::clone(self), Arc::clone(from), Arc::clone(to));
            thread::spawn(move || shared.pump(&from, &to, requests));
        }
    }

    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream, requests: bool) {
        let (mut buffer, mut silent, mut carried) = (vec![0; 64 * 1024], false, 0);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            carried += len;
            let stalled = |state: &mut State| {
                let held = state.allowance.is_some_and(|allowance| carried > allowance);
                state.holding |= held;
                held || state.flow == Flow::Stalled
            };
            let mut state =
                self.changed.wait_while(self.state(), stalled).expect("the proxy has not panicked");
            silent |=
                state.flow == Flow::Blackhole || (state.flow == Flow::DropReplies && !requests);
            if requests && !silent && state.requests.len() + len <= RECORDED {
                state.requests.extend(&buffer[..len]);
            }
            drop(state);
            if !silent && to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}
