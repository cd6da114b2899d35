//! Tools for testing cascache backends, and code that uses a cache.
//!
//! | to | use |
//! | --- | --- |
//! | check a backend against its contract | [`provider_suite!`], [`version_store_suite!`], [`store_suite!`], [`leases_suite!`] |
//! | check a provider that compares and deletes in one step | [`atomic_delete_suite!`] |
//! | check a source of invalidations | [`source_suite!`], [`passes_suite!`], [`commit_suite!`] |
//! | count stale reads under load | [`Checker`] |
//! | count them in a record of your own, such as several processes' logs | [`Ledger`] |
//! | delay, pause, fail, evict and count calls | [`Faults`] |
//! | control time | [`ManualClock`], [`TokioClock`] |
//! | look at, or tamper with, stored bytes | [`MemoryProvider`] |
//! | simulate leased near caches | [`MemoryLeases`] |
//!
//! The feature `cache` adds `Checker::run_caches` and `Checker::run_cache_pairs`, which drive
//! `cascache::Cache` itself.
//!
//! # Suites
//!
//! A suite is one line that expands to a module of named tests. It brings its own tokio runtime.
//!
//! ```
//! # use cascache_testkit::MemoryProvider;
//! cascache_testkit::provider_suite!(MemoryProvider::new());
//! ```
//!
//! The expression is evaluated once for each test. It may `.await`, and it may give a pair of the
//! backend and a guard, such as a test server, that is kept until the test ends. Name the module
//! to put two suites of one kind in a file:
//!
//! ```
//! # use cascache_testkit::MemoryProvider;
//! # struct Server;
//! # async fn connect(_: &Server) -> MemoryProvider { MemoryProvider::new() }
//! cascache_testkit::provider_suite!(on_a_server: {
//!     let server = Server;
//!     (connect(&server).await, server)
//! });
//! ```
//!
//! Tests use random keys, so they can share a server. The contracts let a backend drop anything,
//! but the suites expect it to keep what fits: give it room for 20,000 entries and 16 MiB, and a
//! clock that runs.

#![cfg_attr(docsrs, feature(doc_cfg))]

mod checker;
mod clock;
mod faults;
mod leases;
mod ledger;
mod memory;
#[doc(hidden)]
pub mod suite;

pub use checker::{Checker, Replica, Report, Run, Source, Violation};
pub use clock::{ManualClock, TokioClock};
pub use faults::{Faults, Faulty, Op, Pause, When};
pub use leases::{Leased, MemoryLeases};
pub use ledger::{Floor, Ledger};
pub use memory::MemoryProvider;
#[doc(inline)]
pub use suite::source::SourceHarness;
