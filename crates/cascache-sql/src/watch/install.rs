//! Installing and verifying a watch.

use cascache_core::{BoxFuture, Error};

use super::{
    Plan, WatchDialect,
    declaration::{Checked, Watch, refusal},
    listing::InstalledRule,
    rule::Rule,
    table::Table,
};
use crate::{
    driver::failed,
    log::{Database, Log, of_namespaces, refused},
};

/// What to do with a rule of the first shape that has no fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outdated {
    Keep,
    Replace,
}

/// The SQL that would put a watch right, and what is wrong or risky.
#[derive(Default)]
struct Repair {
    script: String,
    differences: Vec<String>,
    risks: Vec<String>,
}

const PUBLISHED: &str = "a publication includes cascache's tables, so its subscribers stop unless \
                         they are prepared: see docs/watches.md#logical-replication in cascache's \
                         repository";

impl<DB: WatchDialect> Database<DB> {
    /// Changes nothing that is right, so that a start-up takes no lock on a live table.
    pub(crate) async fn install(&self, watch: &Watch, outdated: Outdated) -> Result<(), Error> {
        let watch = &watch.check()?;
        let installed = self.giving_way(|limit| async move {
            let first = self.repair(&mut *self.begin("BEGIN").await?, watch, outdated).await?;
            if first.script.is_empty() {
                return Ok(first.risks);
            }
            // Another replica may have got there first.
            let mut transaction = self.begin(DB::BEGIN_SET_UP).await?;
            let script = self.repair(&mut transaction, watch, outdated).await?.script;
            DB::fetch(&mut transaction, limit + &script).await.map_err(failed::<DB>)?;
            let left = self.repair(&mut transaction, watch, outdated).await?.differences;
            if !left.is_empty() {
                return Err(refusal(&watch.table, &left.join("; ")));
            }
            transaction.commit().await.map_err(failed::<DB>)?;
            Ok(first.risks)
        });
        let cure = "it takes the table's owner, valid expressions, and a moment with no long \
                    transaction on the table";
        let action = format!("install triggers on {:?}", watch.table);
        warn(watch, installed.await.map_err(|cause| refused(cause, &action, cure))?);
        Ok(())
    }

    pub(crate) async fn verify(&self, watch: &Watch) -> Result<(), Error> {
        let watch = watch.check()?;
        let repair = self.runner.persist(|| async {
            self.repair(&mut *self.begin("BEGIN").await?, &watch, Outdated::Keep).await
        });
        let Repair { differences, risks, .. } = repair.await?;
        if differences.is_empty() {
            warn(&watch, risks);
            return Ok(());
        }
        Err(Error::config(format!(
            "the watch on {:?} is not installed as declared: {}. Call install, or run the SQL of \
             SqlSourceBuilder::migration",
            watch.table,
            differences.join("; ")
        )))
    }

    /// The table of a watch, and the names that its rules have there.
    pub(crate) async fn find_table(&self, watch: &Watch) -> Result<(Table, Vec<String>), Error> {
        let watch = watch.check()?;
        let find =
            || async { DB::table(&mut *self.begin("BEGIN").await?, &self.log, &watch).await };
        let table = self.runner.persist(find).await?;
        let names = watch.rules.iter().map(|rule| rule.name(&self.log, &table.schema)).collect();
        Ok((table, names))
    }

    /// The SQL for the log and these watches, whatever of it is there already.
    pub(crate) async fn migration(&self, watches: &[Watch]) -> Result<String, Error> {
        let (log, mut script) = (&self.log, self.definition());
        for watch in watches {
            let watch = watch.check()?;
            let rules = self.runner.persist(|| async {
                let (mut transaction, mut script) = (self.begin("BEGIN").await?, String::new());
                let table = DB::table(&mut transaction, log, &watch).await?;
                for rule in &watch.rules {
                    table.check(rule)?;
                    let plan = DB::plan(&mut transaction, log, &table, rule).await?;
                    let row =
                        Row::new::<DB>(rule.name(log, &table.schema), rule, &table, &plan.columns);
                    script += &format!("\n{}{}", plan.script, row.save(log));
                }
                Ok(script)
            });
            script += &rules.await?;
        }
        Ok(script)
    }

    fn repair<'a>(
        &'a self,
        connection: &'a mut DB::Connection,
        watch: &'a Checked,
        outdated: Outdated,
    ) -> BoxFuture<'a, Result<Repair, Error>> {
        Box::pin(async move {
            let (log, mut repair) = (&self.log, Repair::default());
            let table = DB::table(connection, log, watch).await?;
            repair.risks.extend(table.is_log_published.then(|| PUBLISHED.to_owned()));
            let filter = of_namespaces::<DB>(watch.rules.iter().map(|it| it.namespace.as_str()));
            let survey = DB::preamble(self.runner.timeout) + &DB::survey(log, &filter);
            let rows = DB::fetch(connection, survey).await.map_err(failed::<DB>)?;
            let found = rows.into_iter().map(InstalledRule::new).collect::<Result<Vec<_>, _>>()?;
            let find = |name: &str| {
                found.iter().find(|it| it.name() == name && it.schema() == table.schema)
            };
            for rule in &watch.rules {
                repair.risks.extend(table.check(rule)?);
                let current = find(&rule.name(log, &table.schema));
                let first = rule.first_name(log, watch.schema.as_deref()).and_then(|it| find(&it));
                let kept = first.filter(|it| it.fault().is_none() && outdated == Outdated::Keep);
                let mut differences = Vec::new();
                match (first, kept) {
                    (Some(first), None) => {
                        differences.extend(first.fault().map(str::to_owned));
                        let (name, schema) = (first.name(), &table.schema);
                        repair.script += &self.leave(connection, name, schema, &table.name).await?;
                    }
                    (_, Some(kept)) if !kept.is_listed => {
                        let columns = DB::json_array(&rule.key_columns());
                        let row = Row::new::<DB>(kept.name().to_owned(), rule, &table, &columns);
                        repair.script += &row.save(log);
                    }
                    _ => {}
                }
                if current.is_some() || kept.is_none() {
                    let (script, more) = self.mend(connection, &table, rule, current).await?;
                    repair.script += &script;
                    differences.extend(more);
                }
                if !differences.is_empty() {
                    let difference = format!("for {}, {}", rule.title(), differences.join(", "));
                    repair.differences.push(difference);
                }
            }
            Ok(repair)
        })
    }

    /// The SQL that gives a rule the current shape, and how `installed` differs from that.
    async fn mend(
        &self,
        connection: &mut DB::Connection,
        table: &Table,
        rule: &Rule,
        installed: Option<&InstalledRule>,
    ) -> Result<(String, Vec<String>), Error> {
        let (log, name) = (&self.log, rule.name(&self.log, &table.schema));
        let Plan { script, columns, mut differences, mut upkeep, trial } =
            DB::plan(connection, log, table, rule).await?;
        match installed {
            Some(installed) => differences.extend(installed.fault().map(str::to_owned)),
            None => differences.push(format!("the rule {name} is missing")),
        }
        let row = Row::new::<DB>(name, rule, table, &columns);
        if !differences.is_empty() {
            return Ok((trial + &script + &row.save(log), differences));
        }
        if DB::fetch(connection, row.find(log)).await.map_err(failed::<DB>)?.is_empty() {
            upkeep += &row.save(log);
        }
        Ok((upkeep, differences))
    }
}

fn warn(watch: &Checked, mut risks: Vec<String>) {
    risks.dedup();
    for risk in risks {
        tracing::warn!(target: "cascache", table = ?watch.table, "{risk}");
    }
}

/// A rule's row among the watches.
struct Row {
    name: String,
    values: String,
}

impl Row {
    const COLUMNS: &str = "name, namespace, table_schema, table_name, columns";

    fn new<DB: WatchDialect>(name: String, rule: &Rule, table: &Table, columns: &str) -> Self {
        let names = [&name, &rule.namespace, &table.schema, &table.name].map(|it| DB::text(it));
        Self { values: format!("{}, {columns}", names.join(", ")), name }
    }

    fn find(&self, log: &Log) -> String {
        let (watches, columns) = (log.name("watches"), Self::COLUMNS);
        format!("SELECT 1 FROM {watches} WHERE ({columns}) = ({})", self.values)
    }

    fn save(&self, log: &Log) -> String {
        let (Self { name, values }, watches, columns) = (self, log.name("watches"), Self::COLUMNS);
        format!(
            "DELETE FROM {watches} WHERE name = '{name}';\n\
             INSERT INTO {watches} ({columns})\n    VALUES ({values});\n"
        )
    }
}
