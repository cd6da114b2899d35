//! Answers requests from a source and its caches.

use cascache::{
    BoxError,
    sql::{
        Committed, Dialect, SqlSource,
        sqlx::{self, AssertSqlSafe, Executor, Pool},
    },
};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{
    Request, Setup, Write,
    caches::{Caches, Call},
    watches,
};

/// Each part is set up by the first request that needs it. So a migration is printed without
/// opening a source, and watches are installed without a cache that would save a cursor.
pub(super) struct Server<DB: Dialect> {
    setup: Setup,
    pool: OnceCell<Pool<DB>>,
    source: OnceCell<SqlSource<DB>>,
    caches: OnceCell<Caches>,
}

impl<DB: Dialect> Server<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    pub(super) fn new(setup: Setup) -> Self {
        Self { setup, pool: OnceCell::new(), source: OnceCell::new(), caches: OnceCell::new() }
    }

    pub(super) async fn answer(&self, request: Request) -> Result<Value, BoxError> {
        Ok(match request {
            Request::Migration => {
                json!(self.setup.source(self.pool().await?.clone()).migration(&watches()).await?)
            }
            Request::Install => {
                for watch in watches() {
                    self.source().await?.install(&watch).await?;
                }
                Value::Null
            }
            Request::Verify => {
                let mut faults = Vec::new();
                for watch in watches() {
                    faults.extend(self.source().await?.verify(&watch).await.err());
                }
                json!(Vec::from_iter(faults.iter().map(ToString::to_string)))
            }
            Request::Uninstall => {
                for watch in watches() {
                    self.source().await?.uninstall(&watch).await?;
                }
                Value::Null
            }
            Request::Commit(write) => match self.commit(write).await? {
                Committed::Strict => Value::Null,
                other => return Err(format!("the commit was not strict: {other:?}").into()),
            },
            Request::Sync => json!(self.source().await?.sync().await?),
            Request::Prune => json!(self.source().await?.prune().await.map(drop)?),
            Request::Get(entry) => json!(self.caches().await?.call(Call::Get, &entry).await?),
            Request::Load(entry) => json!(self.caches().await?.call(Call::Load, &entry).await?),
            Request::Invalidate(entry) => {
                json!(self.caches().await?.call(Call::Invalidate, &entry).await?)
            }
            Request::TakeResets => json!(self.caches().await?.take_resets()),
        })
    }

    pub(super) async fn close(self) -> Result<(), BoxError> {
        if let Some(caches) = self.caches.get() {
            caches.close().await?;
        }
        Ok(())
    }

    async fn commit(&self, write: Write) -> Result<Committed, BoxError> {
        let (source, mut open) = (self.source().await?, self.pool().await?.begin().await?);
        match write {
            Write::Sql(sql) => _ = sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *open).await?,
            Write::Key { cache, key } => source.invalidate(&mut open, &cache, &key).await?,
            Write::Tag { cache, tag } => source.invalidate_tag(&mut open, &cache, &tag).await?,
            Write::Clear { cache } => source.clear(&mut open, &cache).await?,
        }
        Ok(source.commit(open).await?)
    }

    async fn pool(&self) -> Result<&Pool<DB>, BoxError> {
        let url = self.setup.database.as_deref().ok_or("the service has no database")?;
        Ok(self.pool.get_or_try_init(|| Pool::connect(url)).await?)
    }

    async fn source(&self) -> Result<&SqlSource<DB>, BoxError> {
        let pool = self.pool().await?;
        Ok(self.source.get_or_try_init(|| self.setup.source(pool.clone()).open()).await?)
    }

    async fn caches(&self) -> Result<&Caches, BoxError> {
        let source = if self.setup.database.is_some() { Some(self.source().await?) } else { None };
        self.caches.get_or_try_init(|| Caches::build(&self.setup, source)).await
    }
}
