//! A small blog on PostgreSQL, cached in memory with no stale read on any replica.

mod caches;
mod error;
mod queries;
mod reads;
mod writes;

use std::{env, net::Ipv4Addr};

use anyhow::Context;
use cascache_servers::{Postgres, Program};
use sqlx::PgPool;
use tokio::net::TcpListener;

use crate::caches::Caches;

const USAGE: &str = "usage: axum-service [PORT [DATABASE_URL [SHARE_OF_HITS_TO_AUDIT]]]";

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().init();
    let argument = |at| env::args().nth(at);
    let port: u16 = argument(1).map_or(Ok(3000), |it| it.parse()).context(USAGE)?;
    let audit: f64 = argument(3).map_or(Ok(0.001), |it| it.parse()).context(USAGE)?;
    let (url, _server) = match argument(2) {
        Some(url) => (url, None),
        None => temporary_database().map(|server| (server.url(), Some(server)))?,
    };

    let pool = PgPool::connect(&url).await.context("cannot reach the database")?;
    sqlx::raw_sql(include_str!("schema.sql")).execute(&pool).await?;
    let caches = Caches::open(pool.clone(), audit).await?;
    let routes = reads::router(pool.clone(), caches).merge(writes::router(pool));

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    tracing::info!("listening on {}", listener.local_addr()?);
    let stop = async { drop(tokio::signal::ctrl_c().await) };
    Ok(axum::serve(listener, routes).with_graceful_shutdown(stop).await?)
}

/// A PostgreSQL on loopback that ends with this process.
fn temporary_database() -> anyhow::Result<Postgres> {
    Program::Postgres.find().context("install PostgreSQL, or give the URL of a database")?;
    let server = Postgres::start();
    tracing::info!("started a temporary database at {}", server.url());
    Ok(server)
}
