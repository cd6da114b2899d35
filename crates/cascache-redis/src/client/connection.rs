//! One socket to one server.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use cascache_core::{BoxFuture, Error, ErrorKind};
use fred::{
    clients::{Client, WithOptions},
    error::{Error as FredError, ErrorKind as FredErrorKind},
    interfaces::{ClientLike, EventInterface},
    types::{
        Value,
        config::{Options, Server},
    },
};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, broadcast},
    task::AbortHandle,
};

use super::{Address, Command, Refusal, Reply};
use crate::deadline::Deadline;

/// Every reply that it returns came over the same socket, and no command is sent twice. Once it
/// has closed it stays closed.
pub(crate) struct Connection {
    client: Client,
    owner: Owner,
    address: Address,
    timeout: Duration,
    end: Arc<End>,
    in_cluster: bool,
}

enum Owner {
    /// The task that holds the socket.
    Store(AbortHandle),
    /// The user's client, which reconnects as it likes but announces that before it sends more.
    User { once: Box<WithOptions<Client>>, reconnects: Mutex<broadcast::Receiver<Server>> },
}

#[derive(Default)]
struct End {
    reason: OnceLock<Closure>,
    reached: Notify,
}

/// Why a connection closed.
#[derive(Clone)]
pub(crate) struct Closure {
    pub(crate) error: Error,
    /// The server went silent, so a new connection is unlikely to fare better.
    pub(crate) timed_out: bool,
}

impl End {
    fn reach(&self, error: Error, timed_out: bool) -> Error {
        let error = self.reason.get_or_init(|| Closure { error, timed_out }).error.clone();
        self.reached.notify_waiters();
        error
    }
}

impl Connection {
    /// Starts connecting a client of our own. Commands wait until it is ready.
    pub(super) fn open(client: Client, address: Address, timeout: Duration) -> Self {
        let task = client.connect();
        let owner = Owner::Store(task.abort_handle());
        let end = Arc::<End>::default();
        let (watched, server) = (Arc::clone(&end), address.clone());
        // When its task ends fred still calls itself connected, and queues commands for ever.
        tokio::spawn(async move {
            let cause = task.await.ok().and_then(Result::err);
            watched.reach(broken(&server, &cause.unwrap_or_else(FredError::new_canceled)), false);
        });
        Self { client, owner, address, timeout, end, in_cluster: false }
    }

    /// Uses the socket that the user's client has now. Closing leaves the client alone.
    pub(super) fn borrow(client: Client, address: Address, timeout: Duration) -> Self {
        // A timeout of zero is none, which leaves the deadline to us.
        let once =
            Options { max_attempts: Some(1), timeout: Some(Duration::ZERO), ..Options::default() };
        let owner = Owner::User {
            once: Box::new(client.with_options(&once)),
            reconnects: Mutex::new(client.reconnect_rx()),
        };
        Self { client, owner, address, timeout, end: Arc::default(), in_cluster: false }
    }

    /// Waits until the server has answered once. A proxy's refusal of `HELLO` will do.
    pub(super) async fn greet(mut self) -> Result<Self, Error> {
        let hello = self.request(Command::new("HELLO")).await?;
        self.in_cluster = hello.field("mode") == Some("cluster");
        Ok(self)
    }

    /// Whether the server says that it is a node of a cluster, whatever the URL says.
    pub(crate) fn is_in_cluster(&self) -> bool {
        self.in_cluster
    }

    pub(crate) fn address(&self) -> &Address {
        &self.address
    }

    /// The server's major version, if it has been allowed to tell.
    pub(crate) fn major_version(&self) -> Option<u64> {
        self.client.server_version().map(|version| version.major)
    }

    /// Sends `command`, with no deadline. After an error the connection is closed.
    pub(crate) async fn send(&self, command: Command) -> Result<Reply, Error> {
        let (name, args) = command.into_parts();
        // fred's futures are large, and every wrapper above would hold and copy them again.
        let exchange: BoxFuture<'_, _> = match &self.owner {
            Owner::Store(_) => Box::pin(self.client.custom_raw(name, args)),
            Owner::User { once, .. } => Box::pin(once.custom_raw(name, args)),
        };
        self.while_open(exchange).await.map(Reply::from_frame)
    }

    /// Sends `ASKING` and `command` with nothing between them. Returns the first refusal, if any.
    pub(crate) async fn send_asking(&self, command: Command) -> Result<Reply, Error> {
        let exchange = async {
            let pipeline = self.client.pipeline();
            for (name, args) in [Command::new("ASKING"), command].map(Command::into_parts) {
                pipeline.custom_raw(name, args).await?;
            }
            let results = pipeline.try_all::<Value>().await;
            // Anything but one result for each command is the connection's own failure.
            let [asking, reply] = results.try_into().map_err(|_| FredError::new_canceled())?;
            Ok(match asking.and(reply) {
                Ok(value) => Reply::from_value(value),
                Err(error) => Reply::Refused(Refusal::new(error.details())),
            })
        };
        self.while_open(exchange).await
    }

    /// Sends `command` with a deadline of its own.
    pub(crate) async fn request(&self, command: Command) -> Result<Reply, Error> {
        self.in_time(self.send(command)).await?
    }

    /// Runs `work`, and closes the connection if it takes longer than a command may.
    pub(crate) async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        self.until(&mut Deadline::after(self.timeout), work).await
    }

    /// Runs `work`, and closes the connection if it is not done by `deadline`.
    pub(crate) async fn until<T>(
        &self,
        deadline: &mut Deadline,
        work: impl Future<Output = T>,
    ) -> Result<T, Error> {
        deadline.bound(work).await.ok_or_else(|| {
            let message =
                format!("Redis at {} did not answer within {:?}", self.address, self.timeout);
            self.shut(Error::new(ErrorKind::Store, message), true)
        })
    }

    /// Fails every command in flight, and returns the first reason for closing.
    pub(crate) fn close(&self, reason: Error) -> Error {
        self.shut(reason, false)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.end.reason.get().is_some()
    }

    /// Fails with the reason for closing, if there is one.
    pub(crate) fn still_open(&self) -> Result<(), Error> {
        self.end.reason.get().map_or(Ok(()), |reason| Err(reason.error.clone()))
    }

    pub(crate) async fn closed(&self) -> Closure {
        loop {
            let reached = self.end.reached.notified();
            if let Some(reason) = self.end.reason.get() {
                return reason.clone();
            }
            reached.await;
        }
    }

    pub(super) fn client(&self) -> &Client {
        &self.client
    }

    pub(super) async fn while_open<T>(
        &self,
        exchange: impl Future<Output = Result<T, FredError>>,
    ) -> Result<T, Error> {
        self.still_open()?;
        let result = tokio::select! {
            biased;
            result = exchange => result,
            reason = self.closed() => return Err(reason.error),
        };
        let reply = result.map_err(|cause| {
            self.shut(broken(&self.address, &cause), *cause.kind() == FredErrorKind::Timeout)
        })?;
        if let Owner::User { reconnects, .. } = &self.owner {
            // Closing under the lock keeps the next caller from finding the news gone.
            let mut reconnects = reconnects.lock();
            let quiet = matches!(reconnects.try_recv(), Err(broadcast::error::TryRecvError::Empty));
            if !quiet || self.is_closed() {
                return Err(self.close(broken(&self.address, &FredError::new_canceled())));
            }
        }
        Ok(reply)
    }

    fn shut(&self, reason: Error, timed_out: bool) -> Error {
        let reason = self.end.reach(reason, timed_out);
        self.release();
        reason
    }

    fn release(&self) {
        if let Owner::Store(task) = &self.owner {
            task.abort();
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.release();
    }
}

fn broken(address: &Address, cause: &FredError) -> Error {
    let refusal = Refusal::new(cause.details());
    if *cause.kind() == FredErrorKind::Auth || matches!(refusal.code(), "NOAUTH" | "NOPERM") {
        let message = format!("Redis at {address} refused the login; check the user and password");
        return Error::with_source(ErrorKind::Config, message, refusal);
    }
    let message = format!("the connection to Redis at {address} failed");
    match cause.kind() {
        FredErrorKind::Canceled => Error::store(message, "it was closed"),
        // The parser's own words can hold the bytes that it choked on.
        FredErrorKind::Protocol => Error::store(message, "the reply is not in Redis's protocol"),
        FredErrorKind::IO => Error::store(message, cause.details()),
        #[cfg(feature = "tls")]
        FredErrorKind::Tls => Error::store(message, cause.details()),
        _ => Error::store(message, refusal),
    }
}
