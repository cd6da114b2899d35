//! Gets an operation to the primary that owns its keys, within a deadline.
//!
//! A [`Lane`] merges or splits calls into commands. The [`Router`] follows redirects to a node,
//! whose keepers each hold a [`Link`] to its server and fail fast while there is none.

mod agreement;
mod cluster;
mod finding;
mod gaps;
mod journal;
mod keeper;
mod lane;
mod large;
mod link;
mod node;
mod plan;
mod room;
mod rounds;
mod route;
mod router;
mod run;
mod scan;
mod sentinel;
mod sharding;
mod slot_map;
mod traffic;

use cluster::Cluster;
use journal::Journal;
pub(crate) use journal::Kind;
pub(crate) use lane::Lane;
pub(crate) use large::LARGE;
pub(crate) use link::Link;
pub(crate) use plan::Plan;
pub(crate) use route::{Fault, Operation, Route, Script};
pub(crate) use router::Router;
pub(crate) use scan::Scan;
pub(crate) use slot_map::SlotMap;
pub(crate) use traffic::Traffic;
