//! The cache as its users see it.
//!
//! Most stories run on every [topology](world::Topology). Time is paused: it moves only when every
//! task is waiting, so a test takes the same course on any machine.

mod absence;
mod ages;
mod audits;
mod bad_input;
mod batch_entries;
mod batches;
mod bypass;
mod debts;
mod derived;
mod derived_across;
#[cfg(feature = "quickcache")]
mod ended;
mod fences;
mod fixtures;
mod get_now;
mod groups;
mod guards;
mod healing;
mod held_errors;
mod keeping;
mod key_texts;
mod keys;
mod layers;
mod leaders;
mod lifecycle;
mod loading;
#[cfg(feature = "quickcache")]
mod manual_source;
mod model;
mod nested;
mod outages;
mod own_errors;
mod own_layers;
mod runtimes;
mod sharing;
mod source;
mod statics;
mod stats;
#[cfg(feature = "quickcache")]
mod strict;
mod telling;
mod text_callers;
mod tickets;
mod value_tags;
mod value_tags_paths;
mod waiting;
mod world;
