//! One server's pool of connections, and the deadline on using one.

use std::{
    fmt, io,
    pin::pin,
    time::{Duration, Instant},
};

use cascache_core::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::timeout};

use crate::{connection::Connection, key::Key};

/// Firewalls forget idle connections without a word, and using one then costs a whole timeout.
const MAX_IDLE: Duration = Duration::from_secs(60);

/// A deadline runs out in this many timers, one after another. However long the process stalls,
/// that uses up only one of them.
const TIMERS: u32 = 4;

/// One key of a call, with what the call brings for it.
pub(crate) struct Request<'a, T> {
    pub(crate) key: Key<'a>,
    pub(crate) input: T,
}

/// The work of one call on a batch of keys that live on one server.
pub(crate) trait Operation<T>: Sync {
    type Output: Send;

    /// Returns one output for each request. It may be run again after a failure.
    fn run(
        &self,
        connection: &mut Connection,
        batch: &[Request<'_, T>],
    ) -> impl Future<Output = io::Result<Vec<Self::Output>>> + Send;

    /// Whether it sends or fetches cached values, which may be large.
    fn moves_values(&self) -> bool {
        false
    }

    /// How many value bytes it sends for `input`.
    fn weight(_input: &T) -> usize {
        0
    }
}

pub(crate) struct Server {
    address: String,
    timeout: Duration,
    permits: Semaphore,
    /// One fewer than `permits`, so that an invalidation never waits for a value.
    value_permits: Semaphore,
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl Server {
    pub(crate) fn new(address: String, connections: usize, timeout: Duration) -> Self {
        Self {
            address,
            timeout,
            permits: Semaphore::new(connections + 1),
            value_permits: Semaphore::new(connections),
            idle: Mutex::default(),
        }
    }

    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    pub(crate) async fn run<T, O: Operation<T>>(
        &self,
        operation: &O,
        batch: &[Request<'_, T>],
    ) -> Result<Vec<O::Output>, Error> {
        let Self { address, timeout: limit, .. } = self;
        let mut call = pin!(self.run_pooled(operation, batch));
        for _ in 0..TIMERS {
            if let Ok(outcome) = timeout(*limit / TIMERS, &mut call).await {
                return outcome
                    .map_err(|cause| Error::store(format!("memcached {address} failed"), cause));
            }
        }
        let message = format!("memcached {address} did not answer within {limit:?}");
        Err(Error::new(ErrorKind::Store, message))
    }

    /// A connection goes back to the pool only after a whole operation has succeeded. An error or
    /// a drop closes it, so no call can read another's replies.
    async fn run_pooled<T, O: Operation<T>>(
        &self,
        operation: &O,
        batch: &[Request<'_, T>],
    ) -> io::Result<Vec<O::Output>> {
        let _value_permit = if operation.moves_values() {
            Some(self.value_permits.acquire().await.map_err(io::Error::other)?)
        } else {
            None
        };
        let _permit = self.permits.acquire().await.map_err(io::Error::other)?;
        let mut pooled = self.take_idle().and_then(|connection| connection.adopt().ok());
        loop {
            let (mut connection, is_new) = match pooled.take() {
                Some(connection) => (connection, false),
                None => (Connection::open(&self.address).await?, true),
            };
            match operation.run(&mut connection, batch).await {
                Ok(outputs) => {
                    self.idle.lock().push((connection, Instant::now()));
                    return Ok(outputs);
                }
                Err(error) if is_new => return Err(error),
                // The server may have restarted since the connection was last used.
                Err(_) => {}
            }
        }
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let too_old = idle.partition_point(|(_, since)| since.elapsed() > MAX_IDLE);
        idle.drain(..too_old);
        idle.pop().map(|(connection, _)| connection)
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.address, f)
    }
}
