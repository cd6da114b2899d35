//! Removing a watch, one rule, or all that the source has made.

use cascache_core::{BoxFuture, Error};

use super::{
    WatchDialect,
    declaration::{Checked, Watch},
    listing::InstalledRule,
};
use crate::{
    driver::failed,
    log::{Database, refused},
};

enum Target<'a> {
    Watch(&'a Checked),
    Rule(&'a str),
    Everything,
}

impl<DB: WatchDialect> Database<DB> {
    pub(crate) async fn uninstall(&self, watch: &Watch) -> Result<(), Error> {
        let watch = watch.check()?;
        self.remove(&Target::Watch(&watch), &format!("the triggers on {:?}", watch.table)).await
    }

    pub(crate) async fn remove_rule(&self, rule: &InstalledRule) -> Result<(), Error> {
        self.remove(&Target::Rule(rule.name()), &format!("the rule {}", rule.name())).await
    }

    pub(crate) async fn remove_everything(&self) -> Result<(), Error> {
        self.remove(&Target::Everything, "the log and its rules").await
    }

    async fn remove(&self, target: &Target<'_>, title: &str) -> Result<(), Error> {
        let removed = self.giving_way(|limit| async move {
            let mut transaction = self.begin(DB::BEGIN_SET_UP).await?;
            let script = self.removal(&mut transaction, target).await?;
            self.finish(transaction, limit + &script).await
        });
        let cure = "it takes their owner, and a moment with no long transaction on the table";
        removed.await.map_err(|cause| refused(cause, &format!("remove {title}"), cure))
    }

    fn removal<'a>(
        &'a self,
        connection: &'a mut DB::Connection,
        target: &'a Target<'a>,
    ) -> BoxFuture<'a, Result<String, Error>> {
        Box::pin(async move {
            let (log, mut script) = (&self.log, String::new());
            let watch = match target {
                Target::Watch(watch) => watch,
                Target::Rule(name) => return self.drop_rule(connection, name).await,
                Target::Everything => {
                    return Ok(texts::<DB>(connection, DB::drop_all(log)).await?.concat());
                }
            };
            let schemas = texts::<DB>(connection, DB::schemas(watch)).await?;
            for rule in &watch.rules {
                for schema in &schemas {
                    script += &self.drop_rule(connection, &rule.name(log, schema)).await?;
                }
                let first = rule.first_name(log, watch.schema.as_deref());
                if let (Some(name), Some(schema)) = (first, schemas.first()) {
                    script += &self.leave(connection, &name, schema, &watch.table).await?;
                }
            }
            Ok(script)
        })
    }

    /// The statements that take a rule of the first shape off a table. They remove the rule unless
    /// another table shares it.
    pub(super) async fn leave(
        &self,
        connection: &mut DB::Connection,
        name: &str,
        schema: &str,
        table: &str,
    ) -> Result<String, Error> {
        if let Some(query) = DB::leave_shared_rule(&self.log, name, schema, table) {
            let statements = texts::<DB>(connection, query).await?;
            if !statements.is_empty() {
                return Ok(statements.concat());
            }
        }
        self.drop_rule(connection, name).await
    }

    async fn drop_rule(
        &self,
        connection: &mut DB::Connection,
        name: &str,
    ) -> Result<String, Error> {
        let drops = texts::<DB>(connection, DB::drop_rule(&self.log, name)).await?.concat();
        let (watches, name) = (self.log.name("watches"), DB::text(name));
        Ok(format!("{drops}DELETE FROM {watches} WHERE name = {name};"))
    }
}

/// The results of a query that has one column.
async fn texts<DB: WatchDialect>(
    connection: &mut DB::Connection,
    query: String,
) -> Result<Vec<String>, Error> {
    let rows = DB::fetch(connection, query).await.map_err(failed::<DB>)?;
    Ok(rows.into_iter().flatten().flatten().collect())
}
