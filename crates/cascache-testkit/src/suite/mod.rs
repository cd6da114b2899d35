//! What the suite macros expand to. Not public API.

pub mod atomic_delete;
mod inputs;
pub mod leases;
pub mod provider;
pub mod source;
pub mod store;
pub(crate) mod timing;
pub mod version_store;

use std::{sync::Arc, time::Duration};

use cascache_core::{Provider, Store, VersionStore, lease::Leases};

/// A case that takes this long has hung.
const DEADLINE: Duration = Duration::from_secs(180);

/// Runs one case on a runtime of its own.
pub fn block_on(case: impl Future<Output = ()>) {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(2).enable_all().build().expect("a tokio runtime starts");
    runtime.block_on(async {
        let finished = tokio::time::timeout(DEADLINE, case).await;
        assert!(finished.is_ok(), "the test hung: every call to a backend needs a deadline");
    });
}

/// The shape of a suite's expression that gives only a backend.
#[derive(Debug)]
pub enum Alone {}

/// The shape of a suite's expression that gives a backend and a guard.
#[derive(Debug)]
pub enum Guarded {}

/// Defines what a suite accepts. `Shape` keeps the two impls apart, and is always inferred.
macro_rules! fixture {
    ($name:ident, $role:path) => {
        /// A backend, or a pair of a backend and a guard.
        #[diagnostic::on_unimplemented(
            message = "`{Self}` is neither a backend for this suite nor a `(backend, guard)` pair"
        )]
        pub trait $name<Shape> {
            /// What is tested.
            type Backend: $role;
            /// What must outlive it.
            type Guard;
            /// Takes the two apart.
            fn open(self) -> (Arc<Self::Backend>, Self::Guard);
        }

        impl<B: $role> $name<Alone> for B {
            type Backend = B;
            type Guard = ();
            fn open(self) -> (Arc<B>, ()) {
                (Arc::new(self), ())
            }
        }

        impl<B: $role, G> $name<Guarded> for (B, G) {
            type Backend = B;
            type Guard = G;
            fn open(self) -> (Arc<B>, G) {
                (Arc::new(self.0), self.1)
            }
        }
    };
}

fixture!(ProviderFixture, Provider);
fixture!(VersionStoreFixture, VersionStore);
fixture!(StoreFixture, Store);
fixture!(SourceFixture, source::SourceHarness);

/// Leases, boxed or not, or a pair of them and a guard.
pub trait LeasesFixture<Shape> {
    /// What must outlive them.
    type Guard;
    /// Takes the two apart.
    fn open(self) -> (Arc<dyn Leases>, Self::Guard);
}

impl<L: Leases> LeasesFixture<Alone> for L {
    type Guard = ();
    fn open(self) -> (Arc<dyn Leases>, ()) {
        (Arc::new(self), ())
    }
}

impl LeasesFixture<Arc<Alone>> for Arc<dyn Leases> {
    type Guard = ();
    fn open(self) -> (Self, ()) {
        (self, ())
    }
}

impl<Shape, L: LeasesFixture<Shape, Guard = ()>, G> LeasesFixture<(Shape, Guarded)> for (L, G) {
    type Guard = G;
    fn open(self) -> (Arc<dyn Leases>, G) {
        (self.0.open().0, self.1)
    }
}

/// Expands to the module `$name`, with one test for each case.
#[doc(hidden)]
#[macro_export]
macro_rules! __suite {
    ($name:ident, $cases:ident, $fixture:ident, $make:expr, [$($case:ident),* $(,)?]) => {
        mod $name {
            #[allow(unused_imports)]
            use super::*;

            $(
                #[test]
                fn $case() {
                    $crate::suite::block_on(async {
                        let (backend, _guard) = $crate::suite::$fixture::open($make);
                        $crate::suite::$cases::$case(backend).await;
                    });
                }
            )*
        }
    };
}
