//! SQLite's SQL, in one module for each part of the crate.

mod commit;
mod driver;
mod log;
mod store;
mod watch;

impl crate::dialect::Dialect for sqlx::Sqlite {}
