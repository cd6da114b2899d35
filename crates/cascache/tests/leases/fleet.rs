//! Replicas that share one store and one lease server, each over connections of its own.

use std::{convert::Infallible, future::ready, ops::Deref, sync::Arc, time::Duration};

use cascache::{
    Cache, CacheBuilder, Clock, Hooks, LocalVersionStore, Split,
    codec::Utf8,
    core::{Moment, Timestamp, lease::MemberId},
    event::{Event, EventKind},
};
use cascache_testkit::{Faults, Leased, MemoryLeases, MemoryProvider, Op, TokioClock};
use parking_lot::Mutex;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};

pub(crate) const LEASE: Duration = Duration::from_secs(1);

/// Long enough for every task to do what it can, and too short for a lease to notice.
pub(crate) const MOMENT: Duration = Duration::from_millis(1);

pub(crate) type Builder = CacheBuilder<String>;

pub(crate) struct Fleet {
    pub(crate) clock: TokioClock,
    pub(crate) leases: MemoryLeases,
    store: Split<MemoryProvider, LocalVersionStore>,
    seeds: Mutex<fastrand::Rng>,
}

impl Fleet {
    pub(crate) fn new() -> Self {
        Self::seeded(0, LEASE)
    }

    pub(crate) fn seeded(seed: u64, lease: Duration) -> Self {
        let clock = TokioClock::new();
        Self {
            clock,
            leases: MemoryLeases::new(lease).with_clock(clock),
            store: Split::new(MemoryProvider::new(), LocalVersionStore::new(1024)),
            seeds: Mutex::new(fastrand::Rng::with_seed(seed)),
        }
    }

    /// A near cache that holds a lease, in an epoch that is no longer new.
    pub(crate) async fn holder(&self) -> Replica {
        self.holder_with(|builder| builder).await
    }

    pub(crate) async fn holder_with(&self, options: impl FnOnce(Builder) -> Builder) -> Replica {
        let holder = self.join(Some(self.leases.connect()), |it| options(it.near_cache(100)));
        sleep(LEASE + MOMENT).await;
        holder
    }

    /// A replica with leases and no near cache.
    pub(crate) fn writer(&self) -> Replica {
        self.join(Some(self.leases.connect()), |builder| builder)
    }

    /// A near cache on the store without its leases.
    pub(crate) fn unleased(&self) -> Replica {
        self.join(None, |builder| builder.near_cache(100))
    }

    pub(crate) fn join(
        &self,
        leases: Option<MemoryLeases>,
        options: impl FnOnce(Builder) -> Builder,
    ) -> Replica {
        let (faults, events) = (Faults::new(self.seeds.lock().u64(..)), Events::default());
        let builder = options(Cache::builder("user").clock(self.clock).hooks(events.clone()));
        let store = faults.wrap(self.store.clone());
        let cache = match &leases {
            Some(leases) => builder.build(Leased::new(store, faults.wrap(leases.clone())), Utf8),
            None => builder.build(store, Utf8),
        };
        let link = leases.unwrap_or_else(|| self.leases.connect());
        Replica { cache: cache.unwrap(), faults, link, events }
    }

    /// A clock that advances by `rate` seconds in each of the server's.
    pub(crate) fn drifting(&self, rate: f64) -> impl Clock {
        Drifting { clock: self.clock, rate }
    }
}

#[derive(Clone)]
pub(crate) struct Replica {
    pub(crate) cache: Cache<String>,
    /// Steers its calls to the store and to the leases.
    pub(crate) faults: Faults,
    pub(crate) link: MemoryLeases,
    events: Events,
}

impl Replica {
    /// Reads `key` while the source holds `value`.
    pub(crate) async fn load(&self, key: &str, value: &str) -> String {
        self.cache.get_or_load(key, || found(value.to_owned())).await.unwrap()
    }

    pub(crate) async fn load_tagged(&self, key: &str, tag: &str, value: &str) -> String {
        self.cache.entry(key).tags([tag]).get_or_load(|| found(value.to_owned())).await.unwrap()
    }

    pub(crate) async fn cached(&self, key: &str) -> Option<String> {
        self.cache.get(key).await.unwrap()
    }

    /// Starts to invalidate `key`. The task gives the time that the call took.
    pub(crate) fn invalidating(&self, key: &str) -> JoinHandle<Duration> {
        let (cache, key, started) = (self.cache.clone(), key.to_owned(), Instant::now());
        tokio::spawn(async move {
            cache.invalidate(&key).await.unwrap();
            started.elapsed()
        })
    }

    pub(crate) async fn time_invalidate(&self, key: &str) -> Duration {
        self.invalidating(key).await.unwrap()
    }

    /// How many calls `work` makes to the store and the leases.
    pub(crate) async fn calls_of(&self, work: impl Future<Output = ()>) -> u64 {
        self.faults.reset_calls();
        work.await;
        self.faults.calls(Op::Any)
    }

    /// What `pick` takes from each of its events, oldest first.
    pub(crate) fn events<T>(&self, pick: impl FnMut(&EventKind) -> Option<T>) -> Vec<T> {
        self.events.0.lock().iter().filter_map(pick).collect()
    }

    pub(crate) fn count(&self, name: &str) -> usize {
        self.events(|event| (event.name() == name).then_some(())).len()
    }

    pub(crate) fn member(&self) -> MemberId {
        self.events(|event| match event {
            EventKind::LeaseGained { member } => Some(*member),
            _ => None,
        })[0]
    }
}

impl Deref for Replica {
    type Target = Cache<String>;

    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}

pub(crate) fn found<T>(value: T) -> impl Future<Output = Result<T, Infallible>> {
    ready(Ok(value))
}

#[derive(Clone, Default)]
struct Events(Arc<Mutex<Vec<EventKind>>>);

impl Hooks for Events {
    fn on_event(&self, event: &Event<'_>) {
        self.0.lock().push(event.kind.clone());
    }
}

struct Drifting {
    clock: TokioClock,
    rate: f64,
}

impl Clock for Drifting {
    fn now(&self) -> Moment {
        let now = self.clock.now();
        let elapsed = now.monotonic().since(Timestamp::ZERO);
        Moment::new(now.wall(), Timestamp::ZERO.after(elapsed.mul_f64(self.rate)))
    }
}
