//! The bounds on what a cache accepts. Past one, a call fails with an error that names it.

/// The longest namespace, in bytes.
pub const MAX_NAMESPACE_LEN: usize = 1024;

/// The longest key or tag, in bytes.
pub const MAX_KEY_LEN: usize = 32 * 1024;

/// The most tags on one entry.
pub const MAX_TAGS: usize = 256;

/// The most keys in one call.
pub const MAX_BATCH_KEYS: usize = 100_000;

/// The largest encoded value, in bytes, unless the cache sets its own limit.
pub const DEFAULT_MAX_VALUE_SIZE: usize = 64 * 1024 * 1024;

/// The most fences that one entry inherits from the values that it was built from. Past it, the
/// value is returned but not cached.
pub const MAX_INPUTS: usize = 16_384;
