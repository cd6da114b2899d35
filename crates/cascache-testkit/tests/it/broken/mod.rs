//! Each suite fails on a backend with one deliberate flaw, in the case that is meant to find it.

mod leases;
mod provider;
mod source;
mod store;
mod version_store;

/// For each `Flaw => case: "message"`, a test that the case panics on `flawed(Flaw)`.
macro_rules! caught {
    ($suite:ident: $($flaw:ident => $case:ident: $message:literal,)*) => {$(
        #[test]
        #[should_panic(expected = $message)]
        fn $case() {
            use cascache_testkit::suite;
            suite::block_on(suite::$suite::$case(std::sync::Arc::new(flawed(Flaw::$flaw))));
        }
    )*};
}
use caught;
