// `cascache-doctests` compiles the README's examples, since they need `cascache` and its features.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod backend;
mod boxed;
mod builder;
mod check;
mod clear;
mod client;
mod credentials;
mod deadline;
mod header;
mod incarnation;
mod leases;
mod many;
mod operation;
mod per_runtime;
mod prefix;
mod provider;
mod routing;
mod store;
mod task;
mod version_store;
mod write;

pub use builder::RedisStoreBuilder;
pub use credentials::Credentials;
/// The version of fred whose clients and pools a store accepts.
pub use fred;
pub use provider::RedisProvider;
pub use store::RedisStore;
pub use version_store::RedisVersionStore;
