//! What a cascache backend, codec or hook is written against.
//!
//! Services depend on the `cascache` crate. Depend on this one to extend it:
//!
//! | trait | job |
//! | --- | --- |
//! | [`Provider`] | holds bytes for a while; needs no atomicity and may drop anything |
//! | [`VersionStore`] | holds one [`Fence`] per key |
//! | [`Store`] | what a cache talks to; [`Split`] makes one from the two above |
//! | [`lease::Leases`] | lets near caches answer without a round trip |
//! | [`source::Source`] | tells caches what a database has changed |
//! | [`Codec`] | turns values into bytes and back |
//! | [`Hooks`] | receives [events](event) |
//! | [`Clock`] | tells the time |
//!
//! An entry is served only while the fence that was snapshotted before its load is still live.
//! Invalidating deletes the fence, so a fence that is lost in any other way costs only a miss.

#![cfg_attr(docsrs, feature(doc_cfg))]

mod clock;
mod codec;
mod error;
pub mod event;
mod fence;
mod hooks;
mod key;
pub mod lease;
pub mod limits;
mod local;
mod provider;
mod record;
pub mod source;
mod split;
mod store;
mod typed_key;
mod version_store;
pub mod wire;

pub use bytes::Bytes;
pub use clock::{Clock, Moment, SystemClock, Timestamp};
pub use codec::{Codec, CodecContext, CodecId};
pub use error::{BoxError, Error, ErrorKind};
pub use fence::{Fence, Input, Stamp, Tag};
pub use hooks::{Activity, ActivityKind, Hooks, Measure, Span};
pub use key::{KeyKind, Namespace, StorageKey};
pub use local::LocalVersionStore;
pub use provider::{Item, Provider};
pub use record::{Freshness, Life, Record};
pub use split::Split;
pub use store::{FenceState, Slot, Store, Write, WriteOutcome};
pub use typed_key::{Key, KeyText};
pub use version_store::{Reserved, VersionStore};

/// A boxed `Send` future, as the object-safe traits return it.
pub type BoxFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
