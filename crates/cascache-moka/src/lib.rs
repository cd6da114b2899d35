//! In-process [providers](cascache_core::Provider) for cascache.
//!
//! | feature | type | bounded by |
//! | --- | --- | --- |
//! | `moka` | `MokaProvider` | entry count or total cost |
//! | `mini-moka` | `MiniMokaProvider` | entry count |
//!
//! Both admit by popularity, so a full cache may drop a new entry soon after accepting it.

#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "mini-moka")]
mod mini_moka_provider;
#[cfg(feature = "moka")]
mod moka_provider;

#[cfg(feature = "mini-moka")]
pub use mini_moka_provider::MiniMokaProvider;
#[cfg(feature = "moka")]
pub use moka_provider::MokaProvider;
