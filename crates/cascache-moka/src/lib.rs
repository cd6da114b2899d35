// `cascache-doctests` compiles the README's examples, since they need `cascache` and its features.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "mini-moka")]
mod mini_moka_provider;
#[cfg(feature = "moka")]
mod moka_provider;

#[cfg(feature = "mini-moka")]
pub use mini_moka_provider::MiniMokaProvider;
#[cfg(feature = "moka")]
pub use moka_provider::MokaProvider;
