//! The codecs, as their users meet them.

mod checksum;
mod compression;
mod encryption;
mod fixtures;
mod golden;
mod hostile;
mod round_trip;
mod serde_table;
