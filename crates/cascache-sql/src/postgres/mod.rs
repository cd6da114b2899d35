//! PostgreSQL's SQL, in one module for each part of the crate.

mod commit;
mod log;
mod quoting;
mod standby;
mod store;
mod transaction;
mod watch;

impl crate::dialect::Dialect for sqlx::Postgres {}
