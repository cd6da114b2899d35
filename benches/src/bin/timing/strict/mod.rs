//! What strict reads cost the reader and the database.

mod fleet;
mod requests;
mod shop;
mod writer;

use std::cell::Cell;

use anyhow::{Result, ensure};
use cascache_benches::{measure::Plan, table::Table};

/// Which rows to measure.
#[derive(clap::Args)]
pub(crate) struct Rows {
    /// In the group `strict`, only the rows whose work or baseline has this text. It may be repeated
    #[arg(long = "row", value_name = "TEXT")]
    texts: Vec<String>,
    #[arg(skip)]
    found: Cell<bool>,
}

impl Rows {
    /// Whether to measure the row with this work and this baseline.
    fn include(&self, cells: &[&str]) -> bool {
        let has = |text: &String| cells.iter().any(|cell| cell.replace('`', "").contains(text));
        let included = self.texts.is_empty() || self.texts.iter().any(has);
        self.found.set(self.found.get() || included);
        included
    }
}

pub(crate) fn run(plan: &Plan, rows: &Rows) -> Result<Vec<Table>> {
    let shop = shop::Shop::start()?;
    let mut tables = requests::run(plan, rows, &shop)?;
    if plan.only.is_none() {
        tables.extend(fleet::run(plan, rows, &shop)?);
    }
    ensure!(rows.found.get(), "no row has any of {:?} in its name", rows.texts);
    Ok(tables)
}
