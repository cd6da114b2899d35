//! Separate readers and writers on real PostgreSQL and Redis.

use cascache_chaos::{
    Note,
    commits::{Blow, Method, Run, Step, Tally},
};
use clap::ValueEnum;

use crate::program;

#[test]
fn no_read_is_stale_after_a_commit_whatever_strikes_its_writer() {
    let mut run = Run::start(program(), Method::Source);
    for &step in Step::value_variants() {
        run.strike(step, Blow::Kill);
        run.strike(step, Blow::Freeze);
    }
    for blow in [Blow::CutPostgres, Blow::CutRedis, Blow::CrashPostgres] {
        run.strike(Step::Invalidated, blow);
    }
    let Tally { report, commits, .. } = run.finish();
    assert!(report.is_clean() && report.count(Note::StoreHit) > 0 && commits > 0, "{report}");
}

#[test]
fn the_same_count_finds_stale_reads_when_the_invalidation_follows_the_commit() {
    let mut run = Run::start(program(), Method::InvalidateAfter);
    run.strike(Step::Invalidating, Blow::Kill);
    let report = run.finish().report;
    assert!(report.stale > 0, "{report}");
}
