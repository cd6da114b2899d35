// `cascache-doctests` compiles the README's examples, since they need `cascache` and its features.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]
#![cfg_attr(docsrs, feature(doc_cfg))]
// Some types are `pub` because the sealed traits name them. Each database reads only a part.
#![allow(unreachable_pub)]
#![cfg_attr(not(all(feature = "postgres", feature = "sqlite")), allow(dead_code, unused_imports))]

// Each module imports only those that are listed before it.
mod driver;

mod store;

mod log;

mod watch;

mod reads;

mod follow;

mod commit;

mod dialect;

mod backend;
mod source;

#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;

pub use backend::{SqlBackend, SqlBackendBuilder};
pub use commit::{Committed, StrictError};
pub use dialect::Dialect;
pub use reads::Reads;
#[cfg(feature = "postgres")]
pub use source::PgSource;
#[cfg(feature = "sqlite")]
pub use source::SqliteSource;
pub use source::{SqlSource, SqlSourceBuilder};
pub use sqlx;
pub use store::{SqlProvider, SqlVersionStore};
pub use watch::{InstalledRule, Watch};
