//! Installing, verifying and removing a watch.

use cascache_core::{BoxFuture, Error};

use super::{
    Plan, WatchDialect,
    rule::{Checked, Rule, Watch},
};
use crate::{
    driver::failed,
    log::{Database, Log, refused},
};

/// The SQL that would put things right, and what is wrong.
#[derive(Default)]
struct Repair {
    script: String,
    differences: Vec<String>,
}

impl<DB: WatchDialect> Database<DB> {
    /// Changes nothing that is right, so that a start-up takes no lock on a live table.
    pub(crate) async fn install(&self, watch: &Watch) -> Result<(), Error> {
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

    pub(crate) async fn verify(&self, watch: &Watch) -> Result<(), Error> {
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

    pub(crate) async fn uninstall(&self, watch: &Watch) -> Result<(), Error> {
        let watch = watch.check(&self.log.prefix)?;
        let watches = self.log.name("watches");
        let remove = |Rule { name, .. }: &Rule| {
            format!(
                "{}DELETE FROM {watches} WHERE name = '{name}';",
                DB::drop_rule(&self.log, name)
            )
        };
        let script: String = watch.rules.iter().map(remove).collect();
        let cure = "it takes their owner, and a moment with no long transaction on the table";
        let action = format!("remove the triggers on {:?}", watch.table);
        self.set_up(&script).await.map_err(|cause| refused(cause, &action, cure))
    }

    /// The SQL for the log and these watches, whatever of it is there already.
    pub(crate) async fn migration(&self, watches: &[Watch]) -> Result<String, Error> {
        let mut script = self.definition();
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
}

const WATCH_COLUMNS: &str = "name, namespace, table_schema, table_name, columns";

/// The rule's row among the watches.
fn listing<DB: WatchDialect>(rule: &Rule, plan: &Plan) -> String {
    let [schema, table] = &plan.table;
    let names = [&rule.name, &rule.namespace, schema, table].map(|text| DB::text(text));
    format!("{}, {}", names.join(", "), plan.columns)
}

fn rule_script<DB: WatchDialect>(log: &Log, rule: &Rule, plan: &Plan) -> String {
    let (watches, name, row) = (log.name("watches"), &rule.name, listing::<DB>(rule, plan));
    format!(
        "{}DELETE FROM {watches} WHERE name = '{name}';\n\
         INSERT INTO {watches} ({WATCH_COLUMNS})\n    VALUES ({row});\n",
        plan.script
    )
}
