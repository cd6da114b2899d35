//! The serde formats. All decode through one guard, which holds them to the same bounds.

mod bounds;
#[cfg(feature = "cbor")]
pub(crate) mod cbor;
mod guard;
#[cfg(feature = "json")]
pub(crate) mod json;
#[cfg(feature = "msgpack")]
pub(crate) mod msgpack;
#[cfg(feature = "postcard")]
pub(crate) mod postcard;
