//! The contract of a [`Source`](cascache_core::source::Source), in three suites.

#![allow(missing_docs, reason = "each case's name says what it checks")]

mod commits;
mod delivery;
mod harness;
mod passes;
mod spy;
mod subscribed;

pub use commits::*;
pub use delivery::*;
pub use harness::SourceHarness;
pub use passes::*;
