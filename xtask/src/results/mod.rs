//! Runs the programs of `benches/`, and carries their tables to the docs.

mod chart;
mod machine;
mod page;

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use xshell::{Shell, cmd};

use crate::{instructions, workspace::Workspace};

const PAGE: &str = "docs/benchmarks.md";
const CHART: &str = "docs/benchmarks.svg";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Rewrite these tables in docs/benchmarks.md, and redraw its chart
    #[arg(long)]
    save: bool,
    /// Build with line tables, into target/profiling, for a profiler
    #[arg(long)]
    symbols: bool,
}

/// What fills one section of the page: each program is called with its name and the flags.
pub(crate) struct Run {
    pub(crate) section: String,
    pub(crate) programs: &'static [&'static str],
    pub(crate) flags: Vec<String>,
}

/// What the command line calls `value`.
pub(crate) fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|it| it.get_name().to_owned()).unwrap_or_default()
}

/// Prints each run's tables as it ends. A run that fails leaves its section as it was.
pub(crate) fn collect(sh: &Shell, runs: &[Run], options: &Options) -> Result<()> {
    let profile = if options.symbols { "profiling" } else { "release" };
    let needed: BTreeSet<_> = runs.iter().flat_map(|run| run.programs).collect();
    let bins = needed.into_iter().flat_map(|program| ["--bin", program]);
    cmd!(sh, "cargo build --package cascache-benches --profile {profile} {bins...}").run()?;
    let target_dir = Workspace::read(sh)?.target_dir;
    let built = target_dir.join(profile);
    let machine = machine::describe(sh);
    println!("{machine}\n");

    let mut failed = Vec::new();
    for Run { section, programs, flags } in runs {
        println!("### {section}\n");
        let outputs = programs.iter().map(|&program| match program {
            instructions::PROGRAM => instructions::table(sh, &built, &target_dir),
            _ => Ok(cmd!(sh, "{built}/{program} {section} {flags...}").read()?),
        });
        match outputs.collect::<Result<Vec<_>>>() {
            Ok(outputs) => {
                let tables = outputs.iter().map(|it| it.trim()).collect::<Vec<_>>().join("\n\n");
                println!("{tables}\n");
                if options.save {
                    let tables = page::without_targets(&tables);
                    let page = page::replace(&sh.read_file(PAGE)?, section, &tables)?;
                    sh.write_file(PAGE, page::replace(&page, "machine", &machine)?)?;
                    redraw(sh)?;
                }
            }
            Err(error) => {
                eprintln!("error: {error:#}");
                failed.push(section);
            }
        }
    }
    ensure!(failed.is_empty(), "these did not finish: {failed:?}");
    Ok(())
}

/// Draws the chart from the page's own tables, so that the two cannot disagree.
pub(crate) fn redraw(sh: &Shell) -> Result<()> {
    Ok(sh.write_file(CHART, chart::draw(&page::ratios(&sh.read_file(PAGE)?)))?)
}

#[cfg(test)]
pub(crate) fn assert_has_place(section: &impl ValueEnum) {
    page::replace(include_str!("../../../docs/benchmarks.md"), &name(section), "").unwrap();
}
