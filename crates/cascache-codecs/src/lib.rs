// `cascache-doctests` compiles the README's examples, since they need `cascache` and its features.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod plain;
#[cfg(feature = "protobuf")]
mod protobuf;
mod refusal;
#[cfg(any(feature = "json", feature = "postcard", feature = "msgpack", feature = "cbor"))]
mod serial;
mod wrap;

pub use cascache_core::{Codec, CodecContext, CodecId};
pub use plain::{Raw, Utf8};
#[cfg(feature = "protobuf")]
pub use protobuf::Protobuf;
#[cfg(feature = "cbor")]
pub use serial::cbor::{Cbor, DeterministicCbor};
#[cfg(feature = "json")]
pub use serial::json::Json;
#[cfg(feature = "msgpack")]
pub use serial::msgpack::MessagePack;
#[cfg(feature = "postcard")]
pub use serial::postcard::Postcard;
#[cfg(any(feature = "lz4", feature = "zlib"))]
pub use wrap::compressed::Compressed;
#[cfg(feature = "encryption")]
pub use wrap::encrypted::{Encrypted, Keyring};
pub use wrap::{CodecExt, checksummed::Checksummed, limited::Limited, mapped::Mapped};
