// `cascache-doctests` compiles the README's examples, since they need `cascache` and its features.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod backoff;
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

#[doc(hidden)]
pub use backoff::Backoff;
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
