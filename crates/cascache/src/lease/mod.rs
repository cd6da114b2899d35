//! The cache's side of the lease protocol.
//!
//! Every cache on a store with leases has an [`Announcer`], which logs its invalidations and waits
//! for the near caches. A near cache also has a `Holder`, which applies the log and keeps a lease.

mod announcer;
#[cfg(feature = "quickcache")]
mod audience;
mod entry;
#[cfg(feature = "quickcache")]
mod holder;
mod link;
mod progress;

pub(crate) use announcer::Announcer;
#[cfg(feature = "quickcache")]
pub(crate) use holder::Holder;
