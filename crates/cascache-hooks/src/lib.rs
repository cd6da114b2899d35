// `cascache-doctests` compiles the README's examples, since they need `cascache` and its features.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod contain;
mod fan_out;
#[cfg(feature = "metrics")]
mod metrics;
mod non_blocking;
#[cfg(feature = "tracing")]
mod tracing;

pub use cascache_core::{Activity, ActivityKind, Hooks, Span};
pub use fan_out::FanOut;
pub use non_blocking::NonBlocking;

#[cfg(feature = "metrics")]
pub use self::metrics::MetricsHooks;
#[cfg(feature = "tracing")]
pub use self::tracing::TracingHooks;
