//! What the suites for a source need from its author.

use cascache_core::source::{Changes, Source};

/// A [`Source`] to test, along with a way to write to its database.
///
/// The example under [`source_suite!`](crate::source_suite) implements it.
pub trait SourceHarness {
    /// Returns the source. It must be the same one each time.
    fn source(&self) -> &dyn Source;

    /// Commits one transaction that makes these changes to the cache called `namespace`, and panics
    /// if it cannot.
    ///
    /// Write as another program would, except for [`commit_suite!`](crate::commit_suite).
    fn write(&self, namespace: &str, changes: &Changes) -> impl Future<Output = ()>;
}
