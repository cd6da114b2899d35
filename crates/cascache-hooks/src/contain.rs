//! Keeps one hook's panic from reaching the others. The panic hook has already reported it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cascache_core::Hooks;
use futures_util::FutureExt;

/// The result of `call`, unless it panics.
pub(crate) fn call<T>(call: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(call)).ok()
}

/// Flushes `hooks`, which may panic in making the future or in running it.
pub(crate) async fn flush(hooks: &dyn Hooks) {
    let _ = AssertUnwindSafe(async { hooks.flush().await }).catch_unwind().await;
}
