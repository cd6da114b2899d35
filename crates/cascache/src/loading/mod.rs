//! A cache with its own loader, and stacks of them.

mod cache;
mod closures;
mod loader;
mod upstream;

pub use cache::LoadingCache;
pub use closures::{BatchLoader, IntoLoader};
pub use loader::Loader;
