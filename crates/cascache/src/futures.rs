//! Where a large future is kept.

use std::pin::Pin;

/// Makes a future on the heap. `Box::pin` would make it on the stack first, and copy all its state.
#[inline]
pub(crate) fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// Makes a step of the load path. Loads nest, and a debug build would hold copies of each step on
/// the stack, so there it is boxed.
#[cfg(not(debug_assertions))]
#[inline(always)]
pub(crate) fn step<F: Future>(make: impl FnOnce() -> F) -> F {
    make()
}

#[cfg(debug_assertions)]
pub(crate) use boxed as step;
