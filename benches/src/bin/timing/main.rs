//! The groups of `cargo xtask bench` that run on the system's allocator.

mod batch;
mod cold_start;
mod hit;
mod hit_ratio;
mod in_memory;
mod leases;
mod redis;
mod redis_memory;
mod source;
mod strict;
mod triggers;

use anyhow::Result;
use cascache_benches::measure::Plan;
use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Args {
    group: Group,
    #[command(flatten)]
    plan: Plan,
    #[command(flatten)]
    rows: strict::Rows,
}

#[derive(Clone, Copy, ValueEnum)]
enum Group {
    Hit,
    InMemory,
    Near,
    RedisHit,
    RedisRelay,
    RedisLarge,
    RedisFill,
    Batch,
    BatchEntries,
    BatchScale,
    Leases,
    RedisMemory,
    HitRatio,
    ColdStart,
    ColdPages,
    Source,
    Strict,
    Triggers,
}

fn main() -> Result<()> {
    let Args { group, plan, rows } = Args::parse();
    let tables = match group {
        Group::Hit => vec![hit::local(&plan)?],
        Group::InMemory => vec![in_memory::run(&plan)?],
        Group::Near => vec![hit::near(&plan)?],
        Group::RedisHit => vec![redis::hit(&plan)?],
        Group::RedisRelay => vec![redis::relayed(&plan)?],
        Group::RedisLarge => vec![redis::large(&plan)?],
        Group::RedisFill => vec![redis::fill(&plan)?],
        Group::Batch => vec![batch::hit(&plan)?],
        Group::BatchEntries => vec![batch::entries(&plan)?],
        Group::BatchScale => vec![batch::scale(&plan)?],
        Group::Leases => {
            vec![leases::healthy(&plan)?, leases::traffic(&plan)?, leases::dead(&plan)?]
        }
        Group::RedisMemory => vec![redis_memory::entries(&plan)?, redis_memory::churn(&plan)?],
        Group::HitRatio => vec![hit_ratio::run(&plan)?],
        Group::ColdStart => vec![cold_start::single_keys(&plan)?],
        Group::ColdPages => vec![cold_start::pages(&plan)?],
        Group::Source => source::run(&plan)?,
        Group::Strict => strict::run(&plan, &rows)?,
        Group::Triggers => vec![triggers::run(&plan)?],
    };
    plan.print(&tables)
}
