//! Following the log.
//!
//! One task runs one [loop of passes](pass) for all the caches of a source. A pass asks the log what
//! is new, hands that to each cache, and wakes those who waited for it. A poll, a call of `sync` and
//! a strict read are only different reasons to start one.
//!
//! | file | job |
//! | --- | --- |
//! | [`follower`] | what the rest of the crate calls |
//! | [`wait`] | how a strict read and `sync` wait for a pass |
//! | [`task`] | keeps the loop running, and prunes |
//! | [`pass`] | the loop |
//! | [`catch_up`] | invalidates what one cache has been handed, so that no cache waits for another |
//! | [`reader`], [`connection`] | the queries of a pass, and where they run |
//! | [`schedule`] | numbers the passes, and knows which are wanted |
//! | [`caches`], [`cache`] | the followed caches, and one of them |
//! | [`progress`] | how far one cache has got, and what it has yet to invalidate |
//! | [`lag`] | until when a cache that is not strict may give hits |
//! | [`cursor`], [`stack`] | what is saved for other processes, and which stores that speaks for |

mod cache;
mod caches;
mod catch_up;
mod connection;
mod cursor;
mod follower;
mod lag;
mod pass;
mod progress;
mod reader;
mod schedule;
mod stack;
mod task;
mod wait;

pub(crate) use cache::{Barrier, FollowedCache};
pub(crate) use caches::check_stack;
pub(crate) use follower::Follower;
pub(crate) use stack::{Stack, with_layers};
