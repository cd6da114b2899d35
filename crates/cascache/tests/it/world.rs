//! The replicas of one cache, and the backends under them.

use std::time::Duration;

use cascache::{
    Cache, CacheBuilder, LocalVersionStore, Split,
    codec::Utf8,
    core::{Clock, Error, Fence, Reserved, VersionStore},
};
use cascache_testkit::{Faults, Leased, MemoryLeases, MemoryProvider, Op, TokioClock, When};

pub(crate) const LEASE: Duration = Duration::from_millis(120);

const NAMESPACE: &str = "user";

/// Small enough for the in-process stores to evict when a test uses many keys.
pub(crate) const CAPACITY: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Topology {
    /// Decoded values in one process.
    InMemory,
    /// Frames and fences in one process.
    LocalSplit,
    /// Shared fences, and each replica's own frames.
    PrivateProviders,
    /// Shared fences and frames.
    SharedStore,
    /// A near cache on each replica, which checks the fence on every hit.
    CheckedNear,
    /// Near caches under leases, and one replica without a near cache.
    LeasedNear,
}

const WITH_A_STORE: [Topology; 5] = [
    Topology::LocalSplit,
    Topology::PrivateProviders,
    Topology::SharedStore,
    Topology::CheckedNear,
    Topology::LeasedNear,
];

/// Sets a test's options.
pub(crate) trait Configure: Fn(CacheBuilder<String>) -> CacheBuilder<String> {}

impl<F: Fn(CacheBuilder<String>) -> CacheBuilder<String>> Configure for F {}

pub(crate) struct World {
    pub(crate) caches: Vec<Cache<String>>,
    /// For each replica, the faults between it and the backends.
    pub(crate) faults: Vec<Faults>,
    /// For each replica, its connection to the leases.
    pub(crate) leases: Vec<MemoryLeases>,
    /// For each replica, where its frames are.
    pub(crate) providers: Vec<MemoryProvider>,
    pub(crate) fences: LocalVersionStore,
    namespace: &'static str,
}

/// One world for each topology, on tokio's clock. A failure's output names the one at fault.
pub(crate) fn worlds(configure: impl Configure) -> impl Iterator<Item = World> {
    std::iter::once(Topology::InMemory).chain(WITH_A_STORE).map(move |it| world(it, &configure))
}

/// The worlds that keep frames in a store, which can fail.
pub(crate) fn stored_worlds(configure: impl Configure) -> impl Iterator<Item = World> {
    WITH_A_STORE.into_iter().map(move |topology| world(topology, &configure))
}

pub(crate) fn world(topology: Topology, configure: impl Configure) -> World {
    println!("{topology:?}");
    World::new(topology, 0, TokioClock::new(), configure)
}

/// One world for each topology, of a cache with this name. The fences are local.
pub(crate) fn local_worlds(
    name: &'static str,
    configure: impl Configure,
) -> impl Iterator<Item = World> {
    let topologies = std::iter::once(Topology::InMemory).chain(WITH_A_STORE);
    topologies.map(move |topology| world_of((name, false), topology, &configure))
}

/// The worlds that have a store, which says that other processes share its fences.
pub(crate) fn shared_worlds(
    name: &'static str,
    configure: impl Configure,
) -> impl Iterator<Item = World> {
    WITH_A_STORE.into_iter().map(move |topology| world_of((name, true), topology, &configure))
}

fn world_of(cache: (&'static str, bool), topology: Topology, configure: impl Configure) -> World {
    println!("{topology:?}, shared fences: {}", cache.1);
    World::named(cache, topology, 0, TokioClock::new(), |builder, _| configure(builder))
}

/// Fences in this process, and whether they claim to be shared.
struct Fences(LocalVersionStore, bool);

impl VersionStore for Fences {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Fence>>, Error> {
        self.0.read(keys).await
    }

    async fn reserve(&self, keys: &[&str], ttl: Duration) -> Result<Vec<Reserved>, Error> {
        self.0.reserve(keys, ttl).await
    }

    async fn extend(&self, keys: &[&str], ttl: Duration) -> Result<(), Error> {
        self.0.extend(keys, ttl).await
    }

    async fn delete(&self, keys: &[&str]) -> Result<(), Error> {
        self.0.delete(keys).await
    }

    fn is_shared(&self) -> bool {
        self.1
    }
}

impl World {
    pub(crate) fn new(
        topology: Topology,
        seed: u64,
        clock: impl Clock + Clone,
        configure: impl Configure,
    ) -> Self {
        Self::named((NAMESPACE, false), topology, seed, clock, |builder, _| configure(builder))
    }

    /// A second cache on backends of its own. Each replica derives from the same one of this.
    pub(crate) fn derived(
        &self,
        topology: Topology,
        seed: u64,
        clock: impl Clock + Clone,
        configure: impl Configure,
    ) -> Self {
        Self::named(("page", false), topology, seed, clock, |builder, replica| {
            configure(builder.derives_from(&self.caches[replica]))
        })
    }

    fn named(
        (namespace, shares_fences): (&'static str, bool),
        topology: Topology,
        seed: u64,
        clock: impl Clock + Clone,
        configure: impl Fn(CacheBuilder<String>, usize) -> CacheBuilder<String>,
    ) -> Self {
        use Topology::*;
        let mut world = Self {
            namespace,
            caches: Vec::new(),
            faults: Vec::new(),
            leases: Vec::new(),
            providers: Vec::new(),
            fences: LocalVersionStore::default().with_clock(clock.clone()),
        };
        let new_provider = || MemoryProvider::new().with_clock(clock.clone());
        let (shared, server) = (new_provider(), MemoryLeases::new(LEASE).with_clock(clock.clone()));
        let replicas = if matches!(topology, InMemory | LocalSplit) { 1 } else { 3 };

        for replica in 0..replicas {
            let seed = seed.wrapping_mul(3).wrapping_add(replica);
            let (faults, leases) = (Faults::new(seed), server.connect());
            let provider =
                if topology == PrivateProviders { new_provider() } else { shared.clone() };
            let store = Split::new(
                faults.wrap(provider.clone()),
                faults.wrap(Fences(world.fences.clone(), shares_fences)),
            );
            let builder = Cache::builder(namespace).clock(clock.clone()).seed(seed);
            let builder = configure(builder, replica as usize);
            let cache = match topology {
                InMemory => builder.in_memory(CAPACITY),
                LocalSplit | PrivateProviders | SharedStore => builder.build(store, Utf8),
                CheckedNear => builder.near_cache(CAPACITY).build(store, Utf8),
                LeasedNear => {
                    let builder = if replica < 2 { builder.near_cache(CAPACITY) } else { builder };
                    builder.build(Leased::new(store, faults.wrap(leases.clone())), Utf8)
                }
            };
            world.caches.push(cache.unwrap());
            world.faults.push(faults);
            world.leases.push(leases);
            world.providers.push(provider);
        }
        world
    }

    /// Two replicas, or two handles where the topology has one process.
    pub(crate) fn pair(&self) -> (&Cache<String>, &Cache<String>) {
        (&self.caches[0], &self.caches[1 % self.caches.len()])
    }

    /// Fails every call from the first replica to its backends.
    pub(crate) fn cut_off(&self) {
        self.faults[0].fail(Op::Any, When::Before, 1.0);
    }

    pub(crate) fn evict_value(&self, key: &str) {
        let stored = self.caches[0].storage_key(key).unwrap();
        self.providers.iter().for_each(|provider| provider.remove(&stored));
    }

    /// Evicts the fence that follows the namespace's prefix with `rest`, such as `^key` or `#tag`.
    pub(crate) async fn evict_fence(&self, rest: &str) {
        let stored = format!("cas:{}:{}{rest}", self.namespace.len(), self.namespace);
        self.fences.delete(&[&stored]).await.unwrap();
    }

    /// Ends every fault.
    pub(crate) fn heal(&self) {
        for (faults, leases) in self.faults.iter().zip(&self.leases) {
            faults.heal();
            leases.cut_off(false);
            leases.drop_signals(false);
        }
    }
}
