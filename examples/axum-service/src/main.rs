//! A user service on SQLite, cached with cascache.

mod database;
mod error;
mod routes;

use std::{env, net::Ipv4Addr, time::Duration};

use anyhow::Context;
use cascache::{Cache, hooks::TracingHooks};
use tokio::net::TcpListener;
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

use crate::{database::Database, routes::App};

const USAGE: &str = "usage: axum-service DATABASE_FILE PORT";

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let file = env::args_os().nth(1).context(USAGE)?;
    let port: u16 = env::args().nth(2).context(USAGE)?.parse().context(USAGE)?;

    // Hits are logged at TRACE, which suits a demonstration more than production.
    let levels = Targets::new().with_default(Level::INFO).with_target("cascache", Level::TRACE);
    tracing_subscriber::registry().with(fmt::layer()).with(levels).init();

    let database = Database::open(file.as_ref()).await.context("cannot open the database")?;
    let users = Cache::builder("user")
        .source(&database.source)
        .ttl(Duration::from_secs(300))
        .negative_ttl(Duration::from_secs(60))
        // These keys are only ids. By default the log has hashes in their place.
        .hooks(TracingHooks::new().plain_keys())
        .in_memory(10_000)?
        .keyed();
    // The cache gives no hit until it has caught up with the database once.
    database.source.sync().await?;

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    tracing::info!("listening on {}", listener.local_addr()?);
    axum::serve(listener, routes::router(App { database, users: users.clone() }))
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;
    Ok(users.close().await?)
}
