//! Ready-made [`Hooks`] for cascache. None of them needs an async runtime.
//!
//! | hook | feature | job |
//! | --- | --- | --- |
//! | [`FanOut`] | | passes each event to several hooks |
//! | [`NonBlocking`] | | moves a slow hook to a thread of its own |
//! | `TracingHooks` | `tracing` | logs events, and opens spans around loads and invalidations |
//! | `MetricsHooks` | `metrics` | records counters and histograms |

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
