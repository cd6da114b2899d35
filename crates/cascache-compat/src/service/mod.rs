//! A service as a program: several caches, typed keys, derived values and a `SqlSource`. It is
//! driven as the peer is, with a [`Setup`] and then [`Request`]s.
//!
//! `cargo xtask compat` builds this folder against every release that has a source. So it may use
//! only what the first of those has, and no path from `crate` other than `crate::peer`.

mod caches;
mod request;
mod server;
mod setup;

use std::io;

use cascache::{
    BoxError,
    sql::{
        Dialect,
        sqlx::{Executor, Postgres, Sqlite},
    },
};
use tokio::{runtime::Builder, task::spawn_blocking};

use self::server::Server;
pub use self::{
    request::{Entry, Request, TypedKey, Write},
    setup::{Setup, watches},
};

/// Serves until stdin ends or a call fails.
pub fn main() -> Result<(), BoxError> {
    // With one thread, no pass can begin between building a cache and giving it its layer.
    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let setup: Setup = serde_json::from_str(&line().await?.ok_or("stdin has no set-up")?)?;
        match &setup.database {
            Some(url) if url.starts_with("postgres") => serve::<Postgres>(setup).await,
            _ => serve::<Sqlite>(setup).await,
        }
    })
}

async fn serve<DB: Dialect>(setup: Setup) -> Result<(), BoxError>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    let server = Server::<DB>::new(setup);
    while let Some(line) = line().await? {
        println!("{}", server.answer(serde_json::from_str(&line)?).await?);
    }
    server.close().await
}

async fn line() -> Result<Option<String>, BoxError> {
    Ok(spawn_blocking(|| io::stdin().lines().next()).await?.transpose()?)
}
