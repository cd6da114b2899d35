//! One socket to one server.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::{Arc, OnceLock},
    task::{Poll, ready},
    time::Duration,
};

use cascache_core::{Error, ErrorKind};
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

use super::{Address, Command, Refusal, Reply, alarm::SpareAlarms};
use crate::{boxed::boxed, deadline::Deadline};

/// Every reply that it returns came over the same socket, and no command is sent twice. Once it
/// has closed it stays closed.
pub(crate) struct Connection {
    client: Client,
    owner: Owner,
    address: Address,
    timeout: Duration,
    end: Arc<End>,
    alarms: SpareAlarms,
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
    reached: Arc<Notify>,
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
        Self {
            client,
            owner,
            address,
            timeout,
            end,
            alarms: SpareAlarms::default(),
            in_cluster: false,
        }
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
        let (end, alarms) = Default::default();
        Self { client, owner, address, timeout, end, alarms, in_cluster: false }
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

    /// Sends `command`. After an error the connection is closed.
    ///
    /// fred may never answer, even once the connection has closed. So this, like every exchange,
    /// must run inside [`until`](Self::until) or [`in_time`](Self::in_time).
    pub(crate) async fn send(&self, command: Command) -> Result<Reply, Error> {
        self.still_open()?;
        let (name, args) = command.into_parts();
        let result = match &self.owner {
            Owner::Store(_) => self.client.custom_raw(name, args).await,
            Owner::User { once, .. } => once.custom_raw(name, args).await,
        };
        self.accept(result).map(Reply::from_frame)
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
        self.still_open()?;
        self.accept(exchange.await)
    }

    /// Sends `command` with a deadline of its own.
    pub(crate) async fn request(&self, command: Command) -> Result<Reply, Error> {
        self.in_time(boxed(|| self.send(command))).await
    }

    /// Runs `work`, and closes the connection if it takes longer than a command may.
    pub(crate) async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.until(&mut Deadline::after(self.timeout), pin!(work)).await?
    }

    /// Runs `work`, which fails early if the connection closes. If it is not done by `deadline`,
    /// that closes the connection and gives the outer error.
    pub(crate) fn until<T, E: From<Error>>(
        &self,
        deadline: &mut Deadline,
        mut work: Pin<&mut impl Future<Output = Result<T, E>>>,
    ) -> impl Future<Output = Result<Result<T, E>, Error>> {
        let mut alarm = None;
        poll_fn(move |cx| {
            if let Poll::Ready(result) = work.as_mut().poll(cx) {
                if let Some(alarm) = alarm.take() {
                    self.alarms.keep(alarm);
                }
                return Poll::Ready(Ok(result));
            }
            let alarm = alarm.get_or_insert_with(|| self.alarms.take(&self.end.reached));
            // The reason is set before it is announced, so listening first misses neither.
            let _ = alarm.closed.as_mut().poll(cx);
            if let Err(reason) = self.still_open() {
                return Poll::Ready(Ok(Err(reason.into())));
            }
            ready!(deadline.poll_passed(alarm.timer.as_mut(), cx));
            Poll::Ready(Err(self.time_out()))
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
    #[inline]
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

    /// What fred has answered, if it came over this connection's socket.
    #[inline]
    pub(super) fn accept<T>(&self, result: Result<T, FredError>) -> Result<T, Error> {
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

    fn time_out(&self) -> Error {
        let message = format!("Redis at {} did not answer within {:?}", self.address, self.timeout);
        self.shut(Error::new(ErrorKind::Store, message), true)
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

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::{Instant, sleep};

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(2);

    /// A connection with no socket, on which one call has waited and left its alarm.
    async fn used() -> Arc<Connection> {
        let connection = Connection::borrow(Client::default(), Address::new("none", 1), TIMEOUT);
        let call = async {
            sleep(TIMEOUT / 4).await;
            Ok(())
        };
        connection.in_time(call).await.unwrap();
        Arc::new(connection)
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_that_takes_over_an_alarm_has_its_whole_deadline() {
        for idle in [Duration::ZERO, TIMEOUT * 2] {
            let connection = used().await;
            sleep(idle).await;
            assert!(!connection.is_closed());
            let began = Instant::now();
            connection.in_time::<()>(pending()).await.unwrap_err();
            assert_eq!(began.elapsed(), TIMEOUT);
            assert!(connection.closed().await.timed_out);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn closing_wakes_a_task_that_took_over_another_tasks_alarm() {
        let connection = used().await;
        let waiting = Arc::clone(&connection);
        let call = tokio::spawn(async move { waiting.in_time::<()>(pending()).await });
        sleep(TIMEOUT / 8).await;
        let closed_at = Instant::now();
        connection.close(Error::config("closed"));
        assert_eq!(call.await.unwrap().unwrap_err().kind(), ErrorKind::Config);
        assert_eq!(closed_at.elapsed(), Duration::ZERO);
    }
}
