//! A loopback port on which this process accepts connections.

use std::{
    net::{Ipv4Addr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use crate::free_port;

/// Accepts until it is dropped.
#[derive(Debug)]
pub(crate) struct Listener {
    port: u16,
    stopped: Arc<AtomicBool>,
}

impl Listener {
    /// Hands each new connection to `accept`, on a thread of its own.
    pub(crate) fn start(accept: impl FnMut(TcpStream) + Send + 'static) -> Self {
        let bind = |_| TcpListener::bind((Ipv4Addr::LOCALHOST, free_port())).ok();
        let listener = (0..8).find_map(bind).expect("cannot listen on loopback");
        let port = listener.local_addr().expect("a listener has an address").port();
        let stopped = Arc::<AtomicBool>::default();
        let own = Arc::clone(&stopped);
        thread::spawn(move || {
            let clients = listener.incoming().flatten();
            clients.take_while(|_| !own.load(Ordering::SeqCst)).for_each(accept);
        });
        Self { port, stopped }
    }

    pub(crate) fn port(&self) -> u16 {
        self.port
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}
