//! Creating, checking and removing what the source keeps in the database.

use cascache_core::{BoxFuture, Error, ErrorKind};
use sqlx::Transaction;

use super::{
    database::Database,
    driver::Plan,
    log::{Log, first_row},
    watch::{Checked, Rule, Watch},
};
use crate::{Dialect, dialect::failed};

/// The SQL that would put things right, and what is wrong.
#[derive(Default)]
struct Repair {
    script: String,
    differences: Vec<String>,
}

impl<DB: Dialect> Database<DB> {
    /// Settles the log's schema: other users of a session may change its search path.
    pub(super) async fn locate(&mut self) -> Result<(), Error> {
        [self.log.schema] = first_row(self.read(DB::log_schema(&self.log.prefix)).await?)?;
        Ok(())
    }

    /// Creates the log unless it is there, in which case it needs no right to create anything.
    pub(super) async fn create_log(&self) -> Result<(), Error> {
        let log = &self.log;
        if self.read(DB::missing(log)).await?.is_empty() {
            return Ok(());
        }
        let created = self.runner.persist(|| async {
            self.finish(self.begin(DB::BEGIN_SET_UP).await?, log.definition::<DB>()).await
        });
        let cure = "allow creating tables and functions, or run SqlSourceBuilder::migration's SQL";
        created.await.map_err(|cause| refused(cause, &format!("create {}", log.name("log")), cure))
    }

    /// Changes nothing that is right, so that a start-up takes no lock on a live table.
    pub(super) async fn install(&self, watch: &Watch) -> Result<(), Error> {
        let watch = watch.check(&self.log.prefix)?;
        let installed = self.runner.persist(|| async {
            let mut transaction = self.begin("BEGIN").await?;
            if self.repair(&mut transaction, &watch).await?.script.is_empty() {
                return Ok(());
            }
            drop(transaction);
            // Another replica may have got there first.
            let mut transaction = self.begin(DB::BEGIN_SET_UP).await?;
            let script = self.repair(&mut transaction, &watch).await?.script;
            self.finish(transaction, script).await
        });
        let cure = "it takes the table's owner, valid expressions, and a moment with no long \
                    transaction on the table";
        let action = format!("install triggers on {:?}", watch.table);
        installed.await.map_err(|cause| refused(cause, &action, cure))
    }

    pub(super) async fn verify(&self, watch: &Watch) -> Result<(), Error> {
        let watch = watch.check(&self.log.prefix)?;
        let repair = self
            .runner
            .persist(|| async { self.repair(&mut *self.begin("BEGIN").await?, &watch).await });
        let differences = repair.await?.differences;
        if differences.is_empty() {
            return Ok(());
        }
        Err(Error::config(format!(
            "the watch on {:?} is not installed as declared: {}. Call install, or run the SQL of \
             SqlSourceBuilder::migration",
            watch.table,
            differences.join("; ")
        )))
    }

    pub(super) async fn uninstall(&self, watch: &Watch) -> Result<(), Error> {
        let watch = watch.check(&self.log.prefix)?;
        let watches = self.log.name("watches");
        let remove = |Rule { name, .. }: &Rule| {
            format!(
                "{}DELETE FROM {watches} WHERE name = '{name}';",
                DB::drop_rule(&self.log, name)
            )
        };
        let script: String = watch.rules.iter().map(remove).collect();
        let removed = self.runner.persist(|| async {
            self.finish(self.begin(DB::BEGIN_SET_UP).await?, script.clone()).await
        });
        let cure = "it takes their owner, and a moment with no long transaction on the table";
        let action = format!("remove the triggers on {:?}", watch.table);
        removed.await.map_err(|cause| refused(cause, &action, cure))
    }

    /// The SQL for the log and these watches, whatever of it is there already.
    pub(super) async fn migration(&self, watches: &[Watch]) -> Result<String, Error> {
        let mut script = self.log.definition::<DB>();
        for watch in watches {
            let watch = watch.check(&self.log.prefix)?;
            let plans = self.runner.persist(|| async {
                DB::plan(&mut *self.begin("BEGIN").await?, &self.log, &watch).await
            });
            for (rule, plan) in watch.rules.iter().zip(plans.await?) {
                script += &format!("\n{}", rule_script::<DB>(&self.log, rule, &plan));
            }
        }
        Ok(script)
    }

    fn repair<'a>(
        &'a self,
        connection: &'a mut DB::Connection,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Repair, Error>> {
        Box::pin(async move {
            let (watches, mut repair) = (self.log.name("watches"), Repair::default());
            let plans = DB::plan(connection, &self.log, watch).await?;
            for (rule, mut plan) in watch.rules.iter().zip(plans) {
                let listed = format!(
                    "SELECT 1 FROM {watches} WHERE ({WATCH_COLUMNS}) = ({})",
                    listing::<DB>(rule, &plan)
                );
                if DB::fetch(connection, listed).await.map_err(failed::<DB>)?.is_empty() {
                    plan.differences.push(format!("it has no row in {watches}"));
                }
                if plan.can_improve || !plan.differences.is_empty() {
                    repair.script += &rule_script::<DB>(&self.log, rule, &plan);
                }
                if !plan.differences.is_empty() {
                    let differences = plan.differences.join(", ");
                    repair.differences.push(format!("for {}, {differences}", rule.title));
                }
            }
            Ok(repair)
        })
    }

    async fn begin(&self, begin: &'static str) -> Result<Transaction<'static, DB>, Error> {
        self.runner.pool.begin_with(begin).await.map_err(failed::<DB>)
    }

    async fn finish(
        &self,
        mut open: Transaction<'static, DB>,
        script: String,
    ) -> Result<(), Error> {
        // Writers queue behind a statement that waits for their table.
        let script = DB::limit_lock_waits(self.runner.timeout / 4) + &script;
        DB::fetch(&mut open, script).await.map_err(failed::<DB>)?;
        open.commit().await.map_err(failed::<DB>)
    }
}

const WATCH_COLUMNS: &str = "name, namespace, table_schema, table_name, columns";

/// The rule's row among the watches.
fn listing<DB: Dialect>(rule: &Rule, plan: &Plan) -> String {
    let [schema, table] = &plan.table;
    let names = [&rule.name, &rule.namespace, schema, table].map(|text| DB::text(text));
    format!("{}, {}", names.join(", "), plan.columns)
}

fn rule_script<DB: Dialect>(log: &Log, rule: &Rule, plan: &Plan) -> String {
    let (watches, name, row) = (log.name("watches"), &rule.name, listing::<DB>(rule, plan));
    format!(
        "{}DELETE FROM {watches} WHERE name = '{name}';\n\
         INSERT INTO {watches} ({WATCH_COLUMNS})\n    VALUES ({row});\n",
        plan.script
    )
}

/// A refusal by the database is the set-up's fault. Any other failure may pass.
fn refused(cause: Error, action: &str, cure: &str) -> Error {
    match cause.downcast_ref() {
        Some(sqlx::Error::Database(_)) if cause.kind() != ErrorKind::Config => {
            Error::with_source(ErrorKind::Config, format!("cannot {action} ({cure})"), cause)
        }
        _ => cause,
    }
}
