//! The suites pass on sound backends, in each form that the macros take.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use cascache_core::{Bytes, Error, Item, LocalVersionStore, Provider, Split, Store};
use cascache_testkit::{
    Faults, MemoryLeases, MemoryProvider, commit_suite, leases_suite, passes_suite, provider_suite,
    source_suite, store_suite, version_store_suite,
};

use crate::memory_source::MemorySource;

provider_suite!(Faults::new(1).wrap(MemoryProvider::new()));
cascache_testkit::atomic_delete_suite!(Faults::new(1).wrap(MemoryProvider::new()));
version_store_suite!(Faults::new(1).wrap(LocalVersionStore::default()));
store_suite!(Faults::new(1).wrap(Split::new(MemoryProvider::new(), LocalVersionStore::default())));

store_suite!(with_leases: leased());
leases_suite!(Faults::new(1).wrap(MemoryLeases::new(LEASE)));
leases_suite!(from_a_store: (leased().leases().unwrap(), "a guard"));

source_suite!(MemorySource::lagging());
source_suite!(strict_source: (MemorySource::strict(), "a guard"));
passes_suite!(MemorySource::strict());
commit_suite!(MemorySource::locking());

const LEASE: Duration = Duration::from_secs(1);

fn leased() -> impl Store {
    MemoryLeases::new(LEASE).attach(Split::new(MemoryProvider::new(), LocalVersionStore::default()))
}

provider_suite!(with_a_guard: {
    let server = Arc::new(MemoryProvider::new().with_max_value_size(1 << 20));
    tokio::task::yield_now().await;
    (Client(Arc::downgrade(&server)), server)
});

/// Works only while its server is alive.
struct Client(Weak<MemoryProvider>);

impl Client {
    fn server(&self) -> Arc<MemoryProvider> {
        self.0.upgrade().expect("the guard was dropped before the test ended")
    }
}

impl Provider for Client {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        self.server().get(key).await
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        self.server().set(item).await
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.server().delete(key).await
    }
}
