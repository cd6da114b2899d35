//! `cargo xtask bench`.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use xshell::Shell;

use crate::{
    instructions,
    results::{self, Run, name},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The groups to run [default: all]
    groups: Vec<Group>,
    /// Fewer rounds and smaller sizes: a rough look, which cannot be saved
    #[arg(long, conflicts_with = "save")]
    quick: bool,
    /// Of the group `strict`, only the rows whose work or baseline has this text. It may be repeated
    #[arg(long = "row", value_name = "TEXT", conflicts_with = "save")]
    rows: Vec<String>,
    #[command(flatten)]
    options: results::Options,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Group {
    /// Instructions for a hit and a fill, against the last release and plain caches. It needs valgrind
    Instructions,
    /// In-memory hits, against quick_cache and moka
    Hit,
    /// Hits on 10,000 keys of each kind, and an invalidate and a fill, against quick_cache
    InMemory,
    /// Near-cache hits, against quick_cache and GET
    Near,
    /// Allocations in a hit
    Allocations,
    /// Redis hits, against GET through fred and redis-rs
    RedisHit,
    /// The latency of Redis hits over a slow link, against GET
    RedisRelay,
    /// Bytes from Redis when many callers read one large value
    RedisLarge,
    /// A miss, a fill and an invalidate, against GET, SET and DEL
    RedisFill,
    /// 32-key hits, against MGET
    Batch,
    /// Batch entries on, against off
    BatchEntries,
    /// Time and memory at 1,000 and 10,000 keys
    BatchScale,
    /// Invalidating with healthy and with dead leased replicas
    Leases,
    /// Memory in the process
    Memory,
    /// Memory in Redis
    RedisMemory,
    /// The hit ratio of a full cache, against quick_cache
    HitRatio,
    /// An empty cache in front of a slow source
    ColdStart,
    /// The same for pages of keys, with and without a batch loader
    ColdPages,
    /// Hits, fills, commits and the follower with a SQL source, against none
    Source,
    /// Strict reads, against queries and GET, and the database's CPU for a fleet
    Strict,
    /// Updates of a watched table, against one with no triggers
    Triggers,
}

pub(crate) fn run(sh: &Shell, Args { groups, quick, rows, options }: Args) -> Result<()> {
    ensure!(rows.is_empty() || groups == [Group::Strict], "--row needs the group `strict` alone");
    let rows = rows.iter().map(|text| format!("--row={text}"));
    let flags: Vec<_> = quick.then(|| "--quick".to_owned()).into_iter().chain(rows).collect();
    let groups = if groups.is_empty() { Group::value_variants() } else { &groups };
    let run = |group: &Group| Run {
        section: name(group),
        programs: match group {
            Group::Allocations | Group::Memory => &["heap"],
            Group::Instructions => &[instructions::PROGRAM],
            Group::BatchScale => &["timing", "heap"],
            _ => &["timing"],
        },
        flags: flags.clone(),
    };
    results::collect(sh, &groups.iter().map(run).collect::<Vec<_>>(), &options)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_has_a_place_for_every_group() {
        Group::value_variants().iter().for_each(results::assert_has_place);
    }
}
