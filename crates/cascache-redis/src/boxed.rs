//! Puts a large future on the heap without copying it.

use cascache_core::BoxFuture;

/// Allocates first, so that the compiler builds the future in place. `Box::pin` builds it on the
/// stack and copies all of it, and one that holds a command of fred's has several kilobytes.
#[inline(always)]
pub(crate) fn boxed<'a, F: Future + Send + 'a>(
    make: impl FnOnce() -> F,
) -> BoxFuture<'a, F::Output> {
    Box::<F>::into_pin(Box::write(Box::new_uninit(), make()))
}
