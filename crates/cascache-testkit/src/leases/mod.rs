//! Leases in process memory, for simulating near caches.

mod book;
mod leased;

use std::{
    collections::HashMap,
    fmt,
    future::pending,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use cascache_core::{
    BoxFuture, Bytes, Clock, Error, ErrorKind, Namespace, Store, SystemClock, Timestamp,
    lease::{Leases, Listener, MemberId, Position, Renewal, Roster, Signal},
};
use parking_lot::Mutex;

use self::book::Book;
pub use self::leased::Leased;

const DEFAULT_LOG_CAP: usize = 1024;

/// The reference implementation of [`Leases`], with controls for everything that can go wrong.
///
/// It stands for one connection to a server. [`connect`](Self::connect) gives another replica its
/// own; a clone is the same connection.
///
/// ```
/// # use cascache_core::{LocalVersionStore, Split, Store};
/// # use cascache_testkit::{MemoryLeases, MemoryProvider};
/// # use std::time::Duration;
/// let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
/// let first = MemoryLeases::new(Duration::from_secs(1));
/// let second = first.connect();
/// let replicas = [first.attach(store.clone()), second.attach(store)];
/// assert!(replicas[0].leases().is_some());
///
/// second.cut_off(true);
/// ```
#[derive(Clone)]
pub struct MemoryLeases {
    server: Arc<Mutex<Server>>,
    link: Arc<Link>,
    length: Duration,
}

struct Server {
    clock: Arc<dyn Clock>,
    log_cap: usize,
    books: HashMap<Namespace, Book>,
    watchers: Vec<Weak<Watcher>>,
}

#[derive(Default)]
struct Link {
    cut_off: AtomicBool,
    deaf: AtomicBool,
}

struct Watcher {
    namespace: Namespace,
    writer: Option<MemberId>,
    link: Arc<Link>,
    listener: Listener,
}

impl MemoryLeases {
    /// A connection to a new server, on the system's clock, that grants leases of `length`.
    pub fn new(length: Duration) -> Self {
        let server = Server {
            clock: Arc::new(SystemClock::new()),
            log_cap: DEFAULT_LOG_CAP,
            books: HashMap::new(),
            watchers: Vec::new(),
        };
        Self { server: Arc::new(Mutex::new(server)), link: Arc::default(), length }
    }

    /// Makes the server count leases on `clock`.
    #[must_use]
    pub fn with_clock(self, clock: impl Clock) -> Self {
        self.server.lock().clock = Arc::new(clock);
        self
    }

    /// Makes this connection ask for leases of another length, as a misconfigured replica would.
    #[must_use]
    pub fn with_length(self, length: Duration) -> Self {
        Self { length, ..self }
    }

    /// Another connection to the same server.
    #[must_use]
    pub fn connect(&self) -> Self {
        Self { link: Arc::default(), ..self.clone() }
    }

    /// `store`, granting leases over this connection.
    pub fn attach<S: Store>(&self, store: S) -> Leased<S> {
        Leased::new(store, self.clone())
    }

    /// Makes the server keep only the last `entries` of each log, from the next append on.
    /// The default is 1,024.
    pub fn cap_log(&self, entries: usize) {
        self.server.lock().log_cap = entries;
    }

    /// Makes the server forget every epoch, log and lease, and tell nobody.
    pub fn lose_state(&self) {
        self.server.lock().books.clear();
    }

    /// While set, this connection receives no signals. Its calls still work.
    pub fn drop_signals(&self, dropped: bool) {
        self.link.deaf.store(dropped, Ordering::SeqCst);
    }

    /// While set, this connection's calls fail and it receives no signals.
    pub fn cut_off(&self, cut_off: bool) {
        self.link.cut_off.store(cut_off, Ordering::SeqCst);
    }

    /// Runs `step` atomically on the namespace's book, then sends the signal that it gives.
    fn call<T>(
        &self,
        namespace: &Namespace,
        step: impl FnOnce(&mut Book, Timestamp) -> Result<(T, Option<Signal>), Error>,
    ) -> Result<T, Error> {
        self.check_link()?;
        let mut server = self.server.lock();
        let (now, log_cap) = (server.clock.now().monotonic(), server.log_cap);
        if !server.books.contains_key(namespace) {
            server.books.insert(namespace.clone(), Book::new(self.length, now)?);
        }
        let book = server.books.get_mut(namespace).expect("it was just inserted");
        book.open(self.length, log_cap, now)?;
        let (answer, signal) = step(book, now)?;
        drop(server);
        if let Some(signal) = signal {
            self.watchers(namespace).iter().for_each(|watcher| watcher.send(signal.clone()));
        }
        Ok(answer)
    }

    fn check_link(&self) -> Result<(), Error> {
        if self.link.cut_off.load(Ordering::SeqCst) {
            return Err(Error::new(ErrorKind::Store, "the connection to the leases is cut off"));
        }
        Ok(())
    }

    fn watchers(&self, namespace: &Namespace) -> Vec<Arc<Watcher>> {
        let mut server = self.server.lock();
        server.watchers.retain(|watcher| watcher.strong_count() > 0);
        let watchers = server.watchers.iter().filter_map(Weak::upgrade);
        watchers.filter(|watcher| watcher.namespace == *namespace).collect()
    }

    async fn listen(&self, namespace: &Namespace, writer: Option<MemberId>, listener: Listener) {
        let link = Arc::clone(&self.link);
        let watcher = Arc::new(Watcher { namespace: namespace.clone(), writer, link, listener });
        self.server.lock().watchers.push(Arc::downgrade(&watcher));
        pending().await
    }
}

impl Watcher {
    fn send(&self, signal: Signal) {
        let Link { cut_off, deaf } = &*self.link;
        if !cut_off.load(Ordering::SeqCst) && !deaf.load(Ordering::SeqCst) {
            (self.listener)(signal);
        }
    }
}

impl fmt::Debug for MemoryLeases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryLeases").field("length", &self.length).finish_non_exhaustive()
    }
}

impl Leases for MemoryLeases {
    fn length(&self) -> Duration {
        self.length
    }

    fn renew<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>> {
        Box::pin(async move { self.call(namespace, |book, now| book.renew(member, applied, now)) })
    }

    fn append<'a>(
        &'a self,
        namespace: &'a Namespace,
        entry: Bytes,
    ) -> BoxFuture<'a, Result<Roster, Error>> {
        Box::pin(async move {
            self.call(namespace, |book, now| {
                let signal = book.append(entry)?;
                Ok((book.roster(now), Some(signal)))
            })
        })
    }

    fn roster<'a>(&'a self, namespace: &'a Namespace) -> BoxFuture<'a, Result<Roster, Error>> {
        Box::pin(async move { self.call(namespace, |book, now| Ok((book.roster(now), None))) })
    }

    fn resign<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move { self.call(namespace, |book, _| Ok(((), book.resign(member)))) })
    }

    fn watch<'a>(&'a self, namespace: &'a Namespace, listener: Listener) -> BoxFuture<'a, ()> {
        Box::pin(self.listen(namespace, None, listener))
    }

    fn watch_as<'a>(
        &'a self,
        namespace: &'a Namespace,
        writer: MemberId,
        listener: Listener,
    ) -> BoxFuture<'a, ()> {
        Box::pin(self.listen(namespace, Some(writer), listener))
    }

    fn acknowledge<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Position,
        writer: MemberId,
    ) -> BoxFuture<'a, Result<bool, Error>> {
        Box::pin(async move {
            self.check_link()?;
            let mut watchers = self.watchers(namespace);
            watchers.retain(|watcher| watcher.writer == Some(writer));
            watchers.iter().for_each(|it| it.send(Signal::Acknowledged { member, applied }));
            // Like a server, it cannot tell whether a signal arrives.
            Ok(!watchers.is_empty())
        })
    }

    fn renew_silently<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>> {
        Box::pin(async move {
            self.call(namespace, |book, now| Ok((book.renew(member, applied, now)?.0, None)))
        })
    }
}
