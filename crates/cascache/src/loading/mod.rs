//! A cache with its own loader, and stacks of them.

mod cache;
mod loader;
mod upstream;

pub use cache::LoadingCache;
pub use loader::{BatchLoader, Loader};
