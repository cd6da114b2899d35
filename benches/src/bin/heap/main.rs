//! The groups of `cargo xtask bench` that count allocations.
//!
//! The counter sees one thread, so each case runs on a runtime that has no other.

mod allocations;
mod memory;

use allocation_counter::AllocationInfo;
use anyhow::{Context, Result};
use cascache_benches::measure::Plan;
use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Args {
    group: Group,
    #[command(flatten)]
    plan: Plan,
}

#[derive(Clone, Copy, ValueEnum)]
enum Group {
    Allocations,
    BatchScale,
    Memory,
}

fn main() -> Result<()> {
    let Args { group, plan } = Args::parse();
    let tables = match group {
        Group::Allocations => vec![allocations::run()?],
        Group::BatchScale => vec![memory::batches()?],
        Group::Memory => vec![memory::entries(&plan)?, memory::churn(&plan)?],
    };
    plan.print(&tables)
}

/// What `work` returns, and what it allocated.
fn counted<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, AllocationInfo)> {
    let mut outcome = None;
    let info = allocation_counter::measure(|| outcome = Some(work()));
    Ok((outcome.context("the work did not run")??, info))
}
