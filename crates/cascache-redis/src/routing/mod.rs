//! Gets an operation to the primary that owns its keys, within a deadline.
//!
//! A [`Lane`] merges or splits calls into commands. The [`Router`] follows redirects to a node,
//! which keeps one [`Link`] to its server alive and fails fast while there is none.

mod cluster;
mod journal;
mod lane;
mod link;
mod node;
mod route;
mod router;
mod scan;
mod sentinel;
mod slot_map;
mod task;

pub(crate) use cluster::Cluster;
pub(crate) use journal::{Journal, Kind};
pub(crate) use lane::{Lane, Many};
pub(crate) use link::Link;
pub(crate) use route::{Fault, Operation, Route, Script, unexpected};
pub(crate) use router::Router;
pub(crate) use scan::Scan;
pub(crate) use slot_map::SlotMap;
