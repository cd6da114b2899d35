//! Runs the blog on a real PostgreSQL, and drives it over HTTP.

#[path = "../../src/queries.rs"]
mod queries;
mod replica;
mod requests;
mod traffic;
