//! Codecs for cascache, and wrappers that compose with any of them.
//!
//! | codec | feature | values |
//! | --- | --- | --- |
//! | [`Raw`] | | bytes |
//! | [`Utf8`] | | strings |
//! | `Json` | `json` | serde types |
//! | `Postcard` | `postcard` | serde types |
//! | `MessagePack` | `msgpack` | serde types |
//! | `Cbor` | `cbor` | serde types |
//! | `Protobuf` | `protobuf` | prost messages |
//!
//! [`CodecExt`] adds a size limit, a conversion, a checksum, compression (`lz4`, `zlib`) and
//! authenticated encryption (`encryption`).
//!
//! Every codec here treats its input as hostile. Trailing bytes, deep nesting and false lengths
//! are errors, and no error quotes the data.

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
