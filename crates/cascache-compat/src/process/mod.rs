//! Drives the peer and service programs.

mod peer;
mod pipe;
mod service;

pub use peer::Peer;
pub use pipe::until;
pub use service::Service;
