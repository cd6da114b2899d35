//! The hooks, as their users meet them.

mod fan_out;
mod fixtures;
mod metered;
mod non_blocking;
mod traced;
