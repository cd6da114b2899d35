//! What the programs in `src/bin` share. Each prints Markdown, and `cargo xtask` runs them.

pub mod callers;
pub mod footprint;
pub mod measure;
pub mod plain;
pub mod product;
pub mod relay;
pub mod replica;
pub mod search;
pub mod statistics;
pub mod table;
pub mod units;
pub mod zipf;

/// Keeps `value` until the program ends, so that tasks share it without counting references.
pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}
