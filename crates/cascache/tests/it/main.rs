//! The cache as its users see it.
//!
//! Most stories run on every [topology](world::Topology). Time is paused: it moves only when every
//! task is waiting, so a test takes the same course on any machine.

mod absence;
mod ages;
mod bad_input;
mod batch_entries;
mod batches;
mod debts;
mod fences;
mod fixtures;
mod groups;
mod guards;
mod healing;
mod layers;
mod leaders;
mod lifecycle;
mod loading;
mod model;
mod outages;
mod runtimes;
mod sharing;
mod world;
