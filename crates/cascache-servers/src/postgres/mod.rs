//! PostgreSQL: alone, with a standby, and behind a pooler.

mod pair;
mod pgbouncer;
mod server;

pub use pair::{PostgresPair, Replication};
pub use pgbouncer::PgBouncer;
pub use server::Postgres;
