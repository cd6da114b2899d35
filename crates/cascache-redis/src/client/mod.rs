//! Everything that touches fred, and every workaround for it.
//!
//! fred is used as one socket at a time: no reconnect policy, no retries, no routing. Left to
//! itself it replays writes whose reply was lost, mixes up replies while it follows `ASK`, stays
//! with a primary that Sentinel has replaced, and changes servers without saying which one gave
//! which reply.

mod address;
mod alarm;
mod command;
mod connection;
mod deployment;
mod dialer;
mod reply;
mod settings;
mod subscription;
#[cfg(feature = "tls")]
mod tls;
mod url;

pub(crate) use self::url::Parsed;
pub(crate) use address::Address;
pub(crate) use command::Command;
pub(crate) use connection::Connection;
pub(crate) use deployment::Deployment;
pub(crate) use dialer::Dialer;
pub(crate) use fred::util::{redis_keyslot as slot_of, sha1_hash};
pub(crate) use reply::{Denied, Refusal, Reply, may_pass_for_a_push, unexpected};
pub(crate) use settings::Settings;
pub(crate) use subscription::Subscription;
#[cfg(feature = "tls")]
pub(crate) use tls::{TlsOptions, Trust};
